"""A calibration in words, tables and figures."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Self

from sobol_core.presentation import figures
from sobol_core.presentation.index_set import Index
from sobol_core.presentation.phrases import (
    ABSENT,
    Finding,
    agreeing,
    assignments,
    count,
    listed,
    named,
    names,
    number,
    share,
)
from sobol_core.presentation.stages.base import AFTER_FAILURE, Section, StageView
from sobol_core.presentation.tables import TextTable
from sobol_core.results.calibration import (
    AlternationRound,
    CalibrationDiagnostics,
    CalibrationSummary,
    ConstraintState,
    InputRange,
    NumericRange,
    ObservedFit,
    ScoredPoint,
    ScreeningReport,
    SearchProgress,
)
from sobol_core.results.sensitivity import Validation

_STATES = {
    "running": "The calibration has not finished; the best point may still move.",
    "failed": AFTER_FAILURE,
    "budget": "The budget is spent; a larger max_runs may find a better point.",
    "converged": "The search has converged, so more runs are unlikely to do much better.",
}
_LIMIT = "The rounds ended before the updated constants had settled."
_NO_SAMPLE = (
    "The nearly as good points are no sample, so their predictions understate the uncertainty; "
    "[posterior] gives predictions with intervals."
)


class CalibrationView(StageView):
    case_headings = ("Best point", "At the start", "Best")

    summary: CalibrationSummary
    diagnostics: CalibrationDiagnostics = CalibrationDiagnostics()

    @cached_property
    def ranges(self) -> dict[str, InputRange]:
        """Each calibrated input's near-optimal range, once the calibration has ended."""
        near = self.summary.near_optimal
        return {row.input: row for row in near.ranges} if near else {}

    @property
    def has_begun(self) -> bool:
        # The best point may be one of the screening's runs.
        return bool(self.summary.runs or self.summary.best)

    def findings(self, stages: Collection[str]) -> Iterator[Finding]:
        summary = self.summary
        if not (summary.best and summary.objective):
            yield Finding("Best point", "There is none yet.")
            return
        values = [f"{named(name)} = {self._value(summary.best, name)}" for name in summary.selected]
        start = f", against {_objective(summary.start)} at the start" if summary.start else ""
        if summary.start and summary.start.feasible is False:
            start += " (which is infeasible)"
        yield Finding(
            "Nearest to feasible" if summary.best.feasible is False else "Best point",
            f"{agreeing(values, 'gives', 'give', 8)} {summary.objective.name} = "
            f"{_objective(summary.best)}{start}, after {count(summary.runs, 'run')}.",
        )
        if summary.best.constraints:
            yield Finding("Constraints", _how_constrained(summary.best.constraints))
        tested = self._how_well_tested(has_posterior="posterior" in stages)
        yield Finding("How well known", " ".join([*self._how_well_known(), *tested]))
        if summary.fixed:
            text, screening = names(list(summary.fixed), 10), summary.screening
            explained = screening.explained if screening else 0.0
            if explained and not math.isnan(explained) and not summary.doubts:
                text += f"; those calibrated explain {share(explained)} of the variance"
            if screening and (unseen := screening.unseen_share):
                text += f". Screening can miss an effect confined to {unseen:.1%} of the space"
            if screening and screening.cost_of_fixing is not None:
                text += f". {_cost_of_fixing(screening, summary.objective.name)}"
            yield Finding("What was fixed", f"{text}.")

    def next_steps(self, stages: Collection[str]) -> Iterator[str]:
        summary = self.summary
        if summary.best and summary.best.feasible is False and summary.status == "budget":
            yield "There is no feasible point yet: loosen the constraints, or search further."
            return
        if summary.doubts and summary.status == "budget":
            if summary.stopped_by == "budget":
                yield "The budget is spent."
            yield "The best point found need not be the best there is: settle the doubts first."
            return
        yield _LIMIT if summary.stopped_by == "limit" else _STATES[summary.status]
        if summary.doubts:
            return
        if bounded := [named(name) for name, row in self.ranges.items() if row.on_bound]:
            subject = agreeing(bounded, "lies", "lie")
            yield f"{subject} on a bound: widen the range, if that is sound."
        if loose := [name for name, row in self.ranges.items() if row.is_loose]:
            yield f"Do not rely on the value of {names(loose)} without other evidence."
        unsure = [name for name, row in self.ranges.items() if _is_unsure(row)]
        if unsure and not summary.rounds and "posterior" not in stages:
            yield f"To test the range of {names(unsure)}, raise max_runs and set range_runs."

    def tables(self) -> Iterator[TextTable]:
        summary = self.summary
        if not summary.best:
            return
        # Once there are ranges, only a tuned input has none.
        rows, unranged = [], "tuned" if self.ranges else ABSENT
        for name in summary.selected:
            values = [self._value(point, name) for point in (summary.start, summary.best)]
            row = self.ranges.get(name)
            state, extent = (self._state(row), _extent(row)) if row else (unranged, ABSENT)
            rows.append([name, state, *values, extent, _tested(row) if row else ABSENT])
        for name, value in summary.fixed.items():
            start = self._value(summary.start, name)
            rows.append([name, "fixed", start, number(value), ABSENT, ABSENT])
        for name in summary.best.derived or ():
            values = [self._value(point, name) for point in (summary.start, summary.best)]
            rows.append([name, "derived", *values, ABSENT, ABSENT])
        head = ["Input", "State", "Start", "Best", "Nearly as good", "Ends tested"]
        title = "The nearest point" if summary.best.feasible is False else "The best point"
        yield TextTable(title, head, rows, text_columns=2)
        if summary.best.constraints:
            yield _constraints_table(summary.best.constraints)

    def sections(self) -> Iterator[Section]:
        summary = self.summary
        if not summary.best:
            return
        numeric = [row for row in self.ranges.values() if isinstance(row, NumericRange)]
        basis = summary.near_optimal.basis if summary.near_optimal else ""
        yield Section(
            "ranges",
            "Calibrated values",
            f"Each bar spans the values that do nearly as well as the best ({basis}), within "
            "the range that was searched. The other inputs may have to move too. An end is "
            "tested if a real run that did as well lies at it; the others are the surrogate's "
            f"predictions. {_NO_SAMPLE if self.diagnostics.fit else 'The points are no sample.'}",
            (lambda: figures.calibration.ranges(numeric, summary)) if numeric else None,
            [*self.tables(), *([_screening_table(summary.screening)] if summary.screening else [])],
            is_main=True,
            is_per_case=True,
        )
        if outputs := self.diagnostics.fit:
            yield Section(
                "fit",
                "Fit to the observations",
                "What the model gives at the best point, against what was observed.",
                lambda: figures.calibration.fit(outputs),
                [_fit_table(outputs)],
                is_per_case=True,
            )
        if searches := _searches({"": self}):
            yield Section(
                "progress",
                "Progress of the calibration",
                "Each run's objective, and the best so far. A line that still moves at its end "
                "calls for more runs.",
                lambda: figures.calibration.progress(searches),
                [_rounds_table(summary.rounds)] if summary.rounds else [],
            )

    def evidence(self) -> Iterator[Section]:
        if found := self.diagnostics.validation:
            label = f"objective, {found.scale} scale"
            check = Validation(
                output=label, q2=found.q2, observed=found.observed, predicted=found.predicted
            )
            yield Section(
                "search_validation",
                "How good the search's surrogate is",
                "Each run's objective against its prediction from the other runs. The near-optimal "
                "ranges' untested ends are only as good as the kriging.",
                lambda: figures.surrogates.validation([check]),
            )

    def case_cells(self) -> list[str]:
        best, selected = self.summary.best, self.summary.selected
        values = [f"{name} = {self._value(best, name)}" for name in selected] if best else []
        return [listed(values, 4) or ABSENT, *map(_case_objective, (self.summary.start, best))]

    @classmethod
    def compared_findings(cls, cases: Mapping[str, Self]) -> Iterator[Finding]:
        gains = []
        for name, case in cases.items():
            if best := case.summary.best:
                start = f" (from {_objective(case.summary.start)})" if case.summary.start else ""
                gains.append(f"{_case_objective(best)} for {name}{start}")
        if gains:
            yield Finding("Best points", f"The objective is {listed(gains)}.")

    @classmethod
    def compared_sections(cls, cases: Mapping[str, Self]) -> Iterator[Section]:
        if len(searches := _searches(cases)) > 1:
            yield Section(
                "progress",
                "Progress of each calibration",
                "Each run's objective, and the best so far.",
                lambda: figures.calibration.progress(searches),
            )

    def _value(self, point: ScoredPoint | None, name: str) -> str:
        """With as many digits as show the input's near-optimal range."""
        row = self.ranges.get(name)
        spread = row.high - row.low if isinstance(row, NumericRange) else None
        return number(point.inputs.get(name), spread) if point else ABSENT

    def _state(self, row: InputRange) -> str:
        known = "pinned down" if row.identified else "not pinned down"
        state = "in doubt" if self.summary.doubts else "undecided" if _is_unsure(row) else known
        return f"{state}, on its {row.on_bound} bound" if row.on_bound else state

    def _how_well_known(self) -> Iterator[str]:
        spans = {name: f"{named(name)} ({_extent(row)})" for name, row in self.ranges.items()}
        if self.summary.doubts:
            yield "No value can be relied on while there is a doubt."
            if spans:
                yield f"The ranges in doubt are {listed(list(spans.values()), 8)}."
            return
        if pinned := [spans[name] for name, row in self.ranges.items() if row.identified]:
            yield f"{agreeing(pinned, 'is', 'are')} pinned down."
        if loose := [named(name) for name, row in self.ranges.items() if row.is_loose]:
            yield (
                f"{agreeing(loose, 'is', 'are')} not pinned down: very different values do nearly "
                "as well."
            )
        if unsure := [named(name) for name, row in self.ranges.items() if _is_unsure(row)]:
            yield (
                f"{agreeing(unsure, 'is', 'are')} undecided: the surrogate allows very different "
                "values, but no run has confirmed that."
            )

    def _how_well_tested(self, has_posterior: bool) -> Iterator[str]:
        """A posterior says better than tested ends how well the inputs are known."""
        if not (near := self.summary.near_optimal):
            return
        tested, total = sum(row.is_tested for row in near.ranges), len(near.ranges)
        cost = f", which took {count(near.range_runs, 'run')}" if near.range_runs else ""
        if tested == total:
            yield f"Real runs confirm the ends of every range{cost}."
        elif tested or cost:
            yield (
                f"Real runs confirm both ends of {tested} of the {count(total, 'range')}{cost}; "
                "untested ends are predictions."
            )
        else:
            is_needless = has_posterior or self.summary.rounds
            remedy = "" if is_needless else "; range_runs tests them with real runs"
            yield f"Untested ends are predictions{remedy}."


def _searches(cases: Mapping[str, CalibrationView]) -> list[tuple[str, str, SearchProgress]]:
    """The case, the objective's name and the progress of each search that has made a run."""
    return [
        (name, case.summary.objective.name, progress)
        for name, case in cases.items()
        if case.summary.objective and (progress := case.diagnostics.progress) and progress.best
    ]


def _objective(point: ScoredPoint | None) -> str:
    return number(point.objective) if point else ABSENT


def _case_objective(point: ScoredPoint | None) -> str:
    """Beside other cases', where no sentence says so, an infeasible point is marked."""
    return _objective(point) + (" (infeasible)" if point and point.feasible is False else "")


def _how_constrained(states: Sequence[ConstraintState]) -> str:
    if violated := [row.constraint for row in states if not row.satisfied]:
        return f"No run meets them all; this one violates {listed(violated)}."
    if active := [row.constraint for row in states if row.active]:
        return (
            f"All are met. {agreeing(active, 'is', 'are')} active: the best point is on the edge."
        )
    return "All are met, and none is active."


def _cost_of_fixing(screening: ScreeningReport, objective: str) -> str:
    tried = f"Releasing what screening fixed, in {count(screening.released_runs or 0, 'run')},"
    if not screening.cost_of_fixing:
        return f"{tried} did not improve {objective}"
    return f"{tried} improved {objective} by {screening.cost_of_fixing:.3g}"


def _constraints_table(states: Sequence[ConstraintState]) -> TextTable:
    rows = []
    for row in states:
        state = "violated" if not row.satisfied else "active" if row.active else "inactive"
        state += "" if row.step is None else f", at step {row.step}"
        rows.append([row.constraint, state, *map(number, (row.left, row.right, row.slack))])
    head = ["Constraint", "State", "Left side", "Right side", "Slack"]
    return TextTable("Constraints", head, rows, text_columns=2)


def _is_unsure(row: InputRange) -> bool:
    """Whether it is wide by prediction alone."""
    return not (row.identified or row.is_loose)


def _tested(row: InputRange) -> str:
    if not isinstance(row, NumericRange):
        return "all" if row.is_tested else f"{len(row.run_values or ())} of {len(row.values)}"
    if row.is_tested:
        return "both"
    return "low" if row.low_tested else "high" if row.high_tested else "neither"


def _extent(row: InputRange) -> str:
    if not isinstance(row, NumericRange):
        return " or ".join(map(str, row.values))
    if row.low == row.high:
        return f"only {number(row.low)}"
    return " to ".join(number(end, row.high - row.low) for end in (row.low, row.high))


def _fit_table(outputs: Sequence[ObservedFit]) -> TextTable:
    rows = []
    for fit in outputs:
        typical = math.dist(fit.simulated, fit.observed) / math.sqrt(len(fit.observed))
        values = [*fit.observed, *fit.simulated] if len(fit.observed) == 1 else [None, None]
        cells = [number(value, typical) for value in values]
        rows.append([fit.output, f"{len(fit.observed):,}", *cells, number(typical)])
    head = ["Output", "Observations", "Observed", "At the best point", "Root mean square miss"]
    if all(len(fit.observed) > 1 for fit in outputs):
        head, *rows = ([*row[:2], row[-1]] for row in (head, *rows))
    return TextTable("Misses", head, rows)


def _screening_table(screening: ScreeningReport) -> TextTable:
    rows = [
        [row.name, row.decision, *Index(row.estimate, row.low, row.high).cells]
        for row in screening.inputs
    ]
    caption = f"Screening at a threshold of {screening.threshold:g} ({screening.rule})"
    return TextTable(caption, ["Input", "Decision", "Index", "Interval"], rows, text_columns=2)


def _rounds_table(rounds: Sequence[AlternationRound]) -> TextTable:
    rows = [
        [str(position), assignments(row.constants), f"{row.runs:,}", number(row.objective)]
        for position, row in enumerate(rounds, 1)
    ]
    return TextTable("Rounds", ["Round", "Constants", "Runs", "Objective"], rows, text_columns=2)
