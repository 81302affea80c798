"""What the functions in memory return: a stage's record, with its fields as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import pandas as pd

from sobol_core.loop.history import History
from sobol_core.presentation.pages.display import Displayed
from sobol_core.presentation.stages.sensitivity import SensitivityView
from sobol_core.presentation.view import View
from sobol_core.results.indices import IndexRow
from sobol_core.results.sensitivity import ConvergencePoint, SensitivitySummary
from sobol_core.results.stage import StageResult
from sobol_core.sensitivity.base import SensitivityMethod
from sobol_core.surrogates.predictor import Predictor

Summary = TypeVar("Summary", bound=StageResult)


def index_frame(rows: Sequence[IndexRow]) -> pd.DataFrame:
    frame = pd.DataFrame(rows, columns=["output", "kind", "inputs", "estimate", "low", "high"])
    frame["inputs"] = frame["inputs"].map(tuple)
    return frame.astype({"estimate": float, "low": float, "high": float})


@dataclass(frozen=True, eq=False, repr=False)
class MemoryResult(Displayed, Generic[Summary]):
    """What the result of any stage offers."""

    record: Summary

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The stage's part of `results.json`."""
        return self.record.to_data()

    @property
    def runs(self) -> int:
        return self.record.runs

    @property
    def status(self) -> str:
        return self.record.status

    @property
    def stopped_by(self) -> str | None:
        return self.record.stopped_by

    @property
    def doubts(self) -> list[str]:
        """The assumptions found broken. With any, the status is not `converged`."""
        return list(self.record.doubts)

    @property
    def warnings(self) -> list[str]:
        return list(self.record.warnings)


@dataclass(frozen=True, eq=False, repr=False)
class SensitivityResult(MemoryResult[SensitivitySummary]):
    """The indices, and how they were reached. What is costly is worked out on first use."""

    _steps: Sequence[ConvergencePoint] = ()
    _analysis: tuple[SensitivityMethod[Any], History] | None = None

    @cached_property
    def indices(self) -> pd.DataFrame:
        return index_frame(self.record.indices.records())

    @property
    def method(self) -> str:
        return self.record.method

    @property
    def runs_needed(self) -> int | None:
        return self.record.runs_needed

    @property
    def details(self) -> Mapping[str, Any]:
        return self.summary["details"]

    @cached_property
    def convergence(self) -> list[Mapping[str, object]]:
        return [point.to_data() for point in self._steps]

    @cached_property
    def diagnostics(self) -> Mapping[str, object]:
        if not self._analysis:
            return {}
        method, history = self._analysis
        return method.diagnostics(history)

    @cached_property
    def surrogate(self) -> Predictor | None:
        """The fitted surrogate, to `predict` with; None for a model-free method."""
        if not self._analysis:
            return None
        method, history = self._analysis
        surrogate, layout = method.surrogate(history), method.analysed(history).layout
        return Predictor(surrogate, method.space, layout) if surrogate else None

    @property
    def view(self) -> View:
        parts = {"summary": self.record, "diagnostics": self.diagnostics}
        return View.of(sensitivity=SensitivityView.from_data(parts | {"convergence": self._steps}))

    def __repr__(self) -> str:
        head = f"{self.method}: {self.status} after {self.runs} runs"
        return "\n".join([head, *self.warnings, repr(self.indices)])
