"""The calibration stage's answer, and the diagnostics that the report draws.

Objectives are as the user sees them, whichever the goal. Inputs are as the model gets them.
"""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal

from pydantic import (
    BeforeValidator,
    Field,
    JsonValue,
    SerializerFunctionWrapHandler,
    model_serializer,
)

from sobol_core.arrays import plain
from sobol_core.results.axes import AxisRecord
from sobol_core.results.stage import Number, Record, StageResult

Decision = Literal["kept", "undecided", "tuned", "dropped", "included", "excluded"]
# An input's number or label, also if the user gave it as a NumPy scalar.
InputValue = Annotated[JsonValue, BeforeValidator(plain)]
# A warning's advice, which is not shown beside a posterior: that answers the question better.
RANGE_RUNS_ADVICE = "Raise max_runs, and set range_runs to spend some of them on the ends"
# All that the JSON of a stage has while it waits for its screening.
_KNOWN_WHILE_WAITING = (*StageResult.model_fields, "selected", "fixed", "best")


class Goal(Record):
    name: str
    goal: Literal["minimize", "maximize"]


class ScreenedInput(Record):
    """An input or group, with the largest of the indices that it was judged by."""

    name: str
    decision: Decision
    estimate: Number
    low: Number
    high: Number


class ScreeningReport(Record):
    """`rule` names the kinds of index judged by; the kept inputs have `explained` of the variance.

    An effect confined to under `unseen_share` of the space may have been missed. `cost_of_fixing`
    is what the objective gained in the `released_runs`, in which the fixed inputs were free.
    """

    omitted_if_none = ("unseen_share", "cost_of_fixing", "released_runs")

    threshold: float
    rule: str
    explained: Number = 1.0
    unseen_share: float | None = None
    cost_of_fixing: float | None = None
    released_runs: int | None = None
    inputs: tuple[ScreenedInput, ...]


class ScoredPoint(Record):
    """Whether it is `feasible` is told only where there are constraints."""

    omitted_if_none: ClassVar[tuple[str, ...]] = ("feasible",)

    inputs: dict[str, InputValue]
    objective: Number
    feasible: bool | None = None


class ConstraintState(Record):
    """One inequality at the best point: its two sides, and the `slack` between them.

    The slack is negative if it is violated. It is `active` if the point lies on its edge. For a
    series, all are those of the `step` with the least slack.
    """

    omitted_if_none = ("step",)

    constraint: str
    left: Number
    right: Number
    slack: Number
    satisfied: bool
    active: bool
    step: int | None = None


class BestPoint(ScoredPoint):
    """Under noise, `objective` is the kriging's estimate and `observed` is what the run gave.

    `derived` has the formula of each of the `inputs` that is a derived quantity. A point that
    is not `feasible` is no answer, but the run that came nearest to one.
    """

    omitted_if_none = ("observed", "derived", "feasible", "constraints")

    outputs: dict[str, Number] = Field(default_factory=dict)
    observed: float | None = None
    derived: dict[str, str] | None = None
    constraints: tuple[ConstraintState, ...] | None = None


class NumericRange(Record):
    """Where an input does nearly as well as at `best`, within the range that was searched.

    `low` and `high` are predicted. Real runs that did as well reach from `run_low` to `run_high`,
    and an end is tested if they reach it. The input `is_loose` if they show that the objective does
    not pin it down. Results of earlier releases have none of these.
    """

    omitted_if_none = ("run_low", "run_high", "low_tested", "high_tested", "is_loose")

    input: str
    best: int | float
    low: int | float
    high: int | float
    search_low: int | float
    search_high: int | float
    identified: bool
    on_bound: Literal["low", "high"] | None = None
    run_low: int | float | None = None
    run_high: int | float | None = None
    low_tested: bool | None = None
    high_tested: bool | None = None
    is_loose: bool | None = None

    @property
    def is_tested(self) -> bool:
        return bool(self.low_tested and self.high_tested)


class CategoricalRange(Record):
    """The categories predicted to do nearly as well as `best`. Real runs did at `run_values`."""

    omitted_if_none = ("run_values", "is_loose")

    input: str
    best: InputValue
    values: tuple[InputValue, ...]
    identified: bool
    on_bound: None = None
    run_values: tuple[InputValue, ...] | None = None
    is_loose: bool | None = None

    @property
    def is_tested(self) -> bool:
        return self.values == self.run_values


InputRange = NumericRange | CategoricalRange


class NearOptimal(Record):
    """The points no worse than `objective`, a cut-off that `basis` explains in a phrase.

    The `runs` are no sample of it. `range_runs` were made to test the ends of the `ranges`.
    """

    omitted_if_none = ("range_runs",)

    objective: Number
    basis: str
    confidence: float | None = None
    ranges: tuple[InputRange, ...]
    runs: tuple[ScoredPoint, ...] = ()
    range_runs: int | None = None


class AlternationRound(Record):
    """`objective` is the best of the round's runs."""

    constants: dict[str, int | float]
    runs: int
    objective: Number


class CalibrationSummary(StageResult):
    """The `calibration` part of the results. With no fields given, a stage that has not begun.

    `failed` counts among its own `runs`; `reused` are other stages' runs that it could learn from.
    `near_optimal` and the kriging's leave-one-out `q2` are worked out only when it stops.
    """

    reason: str = ""
    failed: int = 0
    reused: int = 0
    objective: Goal | None = None
    selected: tuple[str, ...] = ()
    fixed: dict[str, InputValue] = Field(default_factory=dict)
    screening: ScreeningReport | None = None
    best: BestPoint | None = None
    start: ScoredPoint | None = None
    near_optimal: NearOptimal | None = None
    rounds: tuple[AlternationRound, ...] = ()
    q2: float | None = None

    @model_serializer(mode="wrap")
    def _without_omitted(self, serialize: SerializerFunctionWrapHandler) -> Mapping[str, object]:
        data = serialize(self)
        return data if self.objective else {key: data[key] for key in _KNOWN_WHILE_WAITING}


class SearchProgress(Record):
    """For each run in order: its objective, the best so far, and its round of alternation.

    The first `initial` runs are the first design. `range_runs` numbers from 0 those that tested
    the near-optimal ranges, and `infeasible` those that violated a constraint.
    """

    omitted_if_none = ("range_runs", "infeasible")

    objective: tuple[Number, ...]
    best: tuple[Number, ...]
    round: tuple[int, ...]
    initial: int
    range_runs: tuple[int, ...] | None = None
    infeasible: tuple[int, ...] | None = None


class ObservedFit(Record):
    """One output's observations, and what the best run `simulated` at their steps.

    A `series` also has its whole `curve` at the best run, and at the `start`. If it has
    an axis, `curve_axis` and `start_axis` are those runs' own, and `step` counts along `axis`.
    On the log `scale`, each `error` is that of the logarithm.
    """

    omitted_if_none = ("axis", "curve_axis", "start_axis", "scale")

    output: str
    series: bool
    step: tuple[int, ...] = ()
    observed: tuple[Number, ...]
    error: tuple[Number, ...] | None = None
    simulated: tuple[Number, ...]
    curve: tuple[Number, ...] | None = None
    start: tuple[Number, ...] | None = None
    warmup: int = 0
    axis: AxisRecord | None = None
    curve_axis: AxisRecord | None = None
    start_axis: AxisRecord | None = None
    scale: Literal["log"] | None = None


class SearchValidation(Record):
    """Leave-one-out predictions of the loss, on the warped `scale` that the kriging works in."""

    observed: tuple[Number, ...]
    predicted: tuple[Number, ...]
    standardised: tuple[Number, ...]
    q2: Number
    scale: str = "linear"


class NearOptimalSample(Record):
    """Points spread through the near-optimal set, by column, and their predicted objectives.

    They follow no distribution, so their spread is no measure of uncertainty.
    """

    inputs: dict[str, tuple[InputValue, ...]]
    objective: tuple[Number, ...]


class CalibrationDiagnostics(Record):
    """Each part is None where there are too few runs for it, or no observations."""

    omitted_if_none = ("progress", "fit", "validation", "near_optimal")

    progress: SearchProgress | None = None
    fit: tuple[ObservedFit, ...] | None = None
    validation: SearchValidation | None = None
    near_optimal: NearOptimalSample | None = None
