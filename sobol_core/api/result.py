"""What `estimate` and `analyze` return."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from sobol_core.presentation.pages.display import Displayed
from sobol_core.presentation.stages.sensitivity import SensitivityView
from sobol_core.presentation.view import View
from sobol_core.results.indices import IndexRow
from sobol_core.results.sensitivity import (
    ConvergencePoint,
    SensitivityDiagnostics,
    SensitivitySummary,
)
from sobol_core.surrogates.predictor import Predictor


def index_frame(records: Sequence[IndexRow]) -> pd.DataFrame:
    frame = pd.DataFrame(records, columns=["output", "kind", "inputs", "estimate", "low", "high"])
    frame["inputs"] = frame["inputs"].map(tuple)
    return frame.astype({"estimate": float, "low": float, "high": float})


@dataclass(frozen=True, eq=False, repr=False)
class SensitivityResult(Displayed):
    """The indices, and how they were reached. What is costly is worked out on first use."""

    record: SensitivitySummary
    _steps: tuple[ConvergencePoint, ...] = ()
    _diagnose: Callable[[], Mapping[str, object]] = field(default=dict)
    _fit: Callable[[], Predictor | None] | None = None

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The `sensitivity` part of `results.json`."""
        return self.record.to_data()

    @cached_property
    def convergence(self) -> list[Mapping[str, object]]:
        return [point.to_data() for point in self._steps]

    @cached_property
    def indices(self) -> pd.DataFrame:
        return index_frame(self.record.indices.records())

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
    def method(self) -> str:
        return self.record.method

    @property
    def warnings(self) -> list[str]:
        return list(self.record.warnings)

    @property
    def runs_needed(self) -> int | None:
        return self.record.runs_needed

    @property
    def details(self) -> Mapping[str, Any]:
        return self.summary["details"]

    @cached_property
    def diagnostics(self) -> Mapping[str, object]:
        return self._diagnose()

    @cached_property
    def surrogate(self) -> Predictor | None:
        """The fitted surrogate, to `predict` with; None for a model-free method."""
        return self._fit() if self._fit else None

    @property
    def view(self) -> View:
        diagnostics = SensitivityDiagnostics.from_data(self.diagnostics)
        shown = SensitivityView(
            summary=self.record, diagnostics=diagnostics, convergence=self._steps
        )
        return View.of(sensitivity=shown)

    def __repr__(self) -> str:
        head = f"{self.method}: {self.status} after {self.runs} runs"
        return "\n".join([head, *self.warnings, repr(self.indices)])
