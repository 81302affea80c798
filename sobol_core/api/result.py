"""What `estimate` and `analyze` return."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from sobol_core.presentation.pages.display import Displayed
from sobol_core.presentation.view import View
from sobol_core.surrogates.predictor import Predictor


def index_frame(records: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    frame = pd.DataFrame(records, columns=["output", "kind", "inputs", "estimate", "low", "high"])
    frame["inputs"] = frame["inputs"].map(tuple)
    return frame.astype({"estimate": float, "low": float, "high": float})


@dataclass(frozen=True, eq=False, repr=False)
class SensitivityResult(Displayed):
    """`summary` is the `sensitivity` part of `results.json`; the properties read from it."""

    summary: Mapping[str, Any]
    convergence: Sequence[Mapping[str, Any]] = ()
    _diagnose: Callable[[], Mapping[str, Any]] = field(default=dict)
    _fit: Callable[[], Predictor | None] | None = None

    @cached_property
    def indices(self) -> pd.DataFrame:
        return index_frame(self.summary["indices"])

    @property
    def runs(self) -> int:
        return self.summary["runs"]

    @property
    def status(self) -> str:
        return self.summary["status"]

    @property
    def stopped_by(self) -> str:
        return self.summary["stopped_by"]

    @property
    def doubts(self) -> list[str]:
        """The assumptions found broken. With any, the status is not `converged`."""
        return self.summary["doubts"]

    @property
    def method(self) -> str:
        return self.summary["method"]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    @property
    def runs_needed(self) -> int | None:
        return self.summary["runs_needed"]

    @property
    def details(self) -> Mapping[str, Any]:
        return self.summary["details"]

    @cached_property
    def diagnostics(self) -> Mapping[str, Any]:
        return self._diagnose()

    @cached_property
    def surrogate(self) -> Predictor | None:
        """The fitted surrogate, to `predict` with; None for a model-free method."""
        return self._fit() if self._fit else None

    @property
    def view(self) -> View:
        analysis = {"convergence": self.convergence, "diagnostics": self.diagnostics}
        return {"results": {"sensitivity": self.summary}, "analyses": {"": analysis}}

    def __repr__(self) -> str:
        head = f"{self.method}: {self.status} after {self.runs} runs"
        return "\n".join([head, *self.warnings, repr(self.indices)])
