"""The `sensitivity` part of the results, as every driver reports it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Protocol

from pydantic import BeforeValidator, Field, JsonValue

from sobol_core.loop.outputs import AGGREGATE
from sobol_core.results.axes import AxisRecord, axis_records
from sobol_core.results.indices import Estimate, Indices, Term
from sobol_core.results.stage import Number, Record, StageResult

if TYPE_CHECKING:
    from sobol_core.loop.history import Stop


class Precision(Protocol):
    """What the results repeat of the `[sensitivity]` table."""

    @property
    def method(self) -> str: ...

    @property
    def tolerance(self) -> float: ...

    @property
    def confidence(self) -> float: ...


class Reuse(NamedTuple):
    """Inherited runs: those that are rows of the design, and those that only train a surrogate."""

    in_design: int
    training_only: int


def _as_indices(value: Any) -> Indices:
    return value if isinstance(value, Indices) else Indices.from_records(value)


class SensitivitySummary(StageResult):
    """`widest` is the largest half-width, and `details` is the method's own plain data.

    `axes` gives the places of the steps of each series that has an axis. `undetermined` are
    the steps that `widest` passes over, as they have too little variance to matter.

    After an edit, `reused` counts the stored runs that it took over. `training_only` of them do not
    test the surrogate, and are not among its `runs`.
    """

    omitted_if_none = ("reused", "training_only", "axes", "undetermined")

    reused: int | None = None
    training_only: int | None = None
    method: str
    reason: str = ""
    tolerance: float
    confidence: float
    widest: Number
    runs_needed: int | None = None
    details: Mapping[str, Any] = Field(default_factory=dict)
    axes: dict[str, AxisRecord] | None = None
    undetermined: tuple[str, ...] | None = None
    indices: Annotated[Indices, BeforeValidator(_as_indices)] = Field(exclude=True)

    def to_data(self) -> dict[str, Any]:
        # A series has tens of thousands of rows, too many for pydantic to walk at every step.
        return super().to_data() | {"indices": self.indices.records()}

    def with_reuse(self, reuse: Reuse) -> "SensitivitySummary":
        return self.model_copy(update={"reused": sum(reuse), "training_only": reuse.training_only})

    @classmethod
    def of(
        cls, settings: Precision, estimate: Estimate, runs: int, stop: "Stop | None"
    ) -> "SensitivitySummary":
        """`stop` is None while the stage is running."""
        stop = stop and stop.given(estimate.doubts)
        needed = 0 if stop and stop.status == "converged" else estimate.runs_needed
        warnings = [*estimate.doubts, *estimate.warnings]
        if stop and stop.status == "budget":
            if stop.reason:
                warnings.append(stop.reason)
            if needed and estimate.aim:
                warnings.append(f"About {needed:,} more runs would {estimate.aim}.")
            elif needed:
                warnings.append(
                    f"The widest interval is +-{estimate.indices.widest:.3g}, above the tolerance "
                    f"of {settings.tolerance:g}. About {needed:,} more runs would reach it."
                )
        indices = estimate.indices.in_order(estimate.layout.columns)
        return cls.at(
            stop,
            estimate.doubts,
            runs=runs,
            warnings=warnings,
            method=settings.method,
            reason=stop.reason if stop else "",
            tolerance=settings.tolerance,
            confidence=settings.confidence,
            widest=estimate.indices.widest,
            runs_needed=needed,
            details=estimate.details,
            axes=axis_records(estimate.layout),
            undetermined=indices.undetermined(settings.tolerance) or None,
            indices=indices,
        )


class ConvergencePoint(Record):
    """One step of the convergence plot: the aggregate's indices, or the only output's.

    The last five fields are None while there is no index.
    """

    omitted_if_none = ("output", "terms", "estimate", "low", "high")

    runs: int
    widest: Number
    output: str | None = None
    terms: tuple[Term, ...] | None = None
    estimate: tuple[Number, ...] | None = None
    low: tuple[Number, ...] | None = None
    high: tuple[Number, ...] | None = None

    @classmethod
    def of(cls, estimate: Estimate, runs: int) -> "ConvergencePoint":
        indices = estimate.indices
        if not indices.outputs:
            return cls(runs=runs, widest=indices.widest)
        row = indices.outputs.index(AGGREGATE) if AGGREGATE in indices.outputs else 0
        return cls(
            runs=runs,
            widest=indices.widest,
            output=indices.outputs[row],
            terms=indices.terms,
            estimate=indices.estimate[row].tolist(),
            low=indices.low[row].tolist(),
            high=indices.high[row].tolist(),
        )

    def of_kind(self, kind: str) -> dict[str, list[float]]:
        """[estimate, low, high] by the term's label."""
        columns = self.terms or (), self.estimate or (), self.low or (), self.high or ()
        rows = zip(*columns, strict=True)
        return {term.label: figures for term, *figures in rows if term.kind == kind}


class MainEffect(Record):
    """The mean `y` of an output while one input is held at each of `x`."""

    output: str
    input: str
    x: tuple[JsonValue, ...]
    y: tuple[Number, ...]


class Validation(Record):
    """Each run's output, and its prediction by a surrogate fitted without that run."""

    output: str
    q2: Number
    observed: tuple[Number, ...]
    predicted: tuple[Number, ...]


class SensitivityDiagnostics(Record):
    """What the report shows of a surrogate; empty for a model-free method."""

    main_effects: tuple[MainEffect, ...] = ()
    validation: tuple[Validation, ...] = ()
