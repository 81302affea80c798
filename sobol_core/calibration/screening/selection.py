"""Which inputs to calibrate, from the intervals of their indices."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from sobol_core.calibration.constraints.inequality import Inequality
from sobol_core.calibration.constraints.system import Constraints
from sobol_core.calibration.problem.domain import starting_point
from sobol_core.calibration.problem.objectives import Objective
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.calibration.screening.evidence import IndexEvidence, gather_evidence
from sobol_core.calibration.screening.group_tests import Unit
from sobol_core.calibration.screening.whole_groups import with_groups_whole
from sobol_core.errors import InputError, suggest
from sobol_core.failures.description import driving_columns
from sobol_core.inputs.space import Factor, InputSpace
from sobol_core.loop.history import History
from sobol_core.results.calibration import Decision, ScreenedInput, ScreeningReport
from sobol_core.results.indices import Estimate

# Gilquin (2016, 6.4.3) looks for interactions when first-order indices sum to less than this.
_ENOUGH_EXPLAINED = 0.75
# No interval shows an effect that no run has hit. By the rule of three, n points miss a region of
# 3 / n of the space one time in twenty.
_RULE_OF_THREE = 3
# Fixing an input is final, so it waits for points enough to hit a region this small: 150 points.
_RAREST_EFFECT = 0.02
ENOUGH_POINTS = round(_RULE_OF_THREE / _RAREST_EFFECT)


@dataclass(frozen=True)
class InputSelection:
    """The columns to calibrate; `report` is None where there was no screening.

    `dropped` are the columns that it fixed on the evidence of their indices. The `doubts` are
    those that releasing the fixed inputs has raised.
    """

    columns: tuple[int, ...]
    warnings: tuple[str, ...] = ()
    report: ScreeningReport | None = None
    dropped: tuple[int, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def decided(self) -> bool:
        return bool(self.report and all(row.decision != "undecided" for row in self.report.inputs))

    @property
    def fixed_share(self) -> float:
        """An upper bound on the sum of the indices of all fixed inputs, also the excluded."""
        rows = self.report.inputs if self.report else ()
        return sum(row.high for row in rows if row.decision in ("dropped", "excluded"))

    @property
    def unseen_share(self) -> float:
        """An effect confined to less of the space than this may have been missed."""
        return (self.report and self.report.unseen_share) or 0.0

    @property
    def is_well_sampled(self) -> bool:
        return self.unseen_share <= _RAREST_EFFECT


def share_unseen_by(points: int) -> float:
    return min(_RULE_OF_THREE / max(points, 1), 1.0)


class Screen:
    """Selects the inputs to calibrate (after Gilquin, 2016, chapter 6)."""

    def __init__(
        self,
        settings: CalibrationSettings,
        space: InputSpace,
        objective: Objective,
        constraints: Constraints,
    ) -> None:
        self.settings, self.space, self.objective = settings, space, objective
        self.constraints = constraints
        self.included, self.excluded = self._named("include"), self._named("exclude")
        if both := self.included & self.excluded:
            name = space.names[min(both)]
            raise InputError(f"{name!r} is both included and excluded; keep one.", "exclude")
        if len(self.excluded) == space.dimension:
            raise InputError("this leaves no input to calibrate.", "exclude")
        self.allowed = set(range(space.dimension)) - self.excluded
        self.included |= self.allowed & self.columns_in(constraints.all)

    def columns_in(self, inequalities: Iterable[Inequality]) -> set[int]:
        """Those that their formulas use, with the other members of the same groups."""
        space = self.space
        used = space.derived.sources(name for each in inequalities for name in each.names)
        factors = (f for f in space.factors if any(space.names[c] in used for c in f.columns))
        return {column for factor in factors for column in factor.columns}

    def units(self, columns: Collection[int]) -> list[Unit]:
        """Those of `columns` that screening may fix, by input or group."""
        free = set(columns) - self.included - self.excluded
        units = (tuple(c for c in factor.columns if c in free) for factor in self.space.factors)
        return [unit for unit in units if unit]

    def ranked_units(self, report: ScreeningReport) -> list[Unit]:
        """All that screening may fix, those with the largest estimates first."""
        pairs = zip(self.space.factors, report.inputs, strict=True)
        ranked = sorted(pairs, key=lambda pair: -np.nan_to_num(pair[1].estimate))
        return [unit for factor, _ in ranked for unit in self.units(factor.columns)]

    def at_most(self, selection: InputSelection, most: int) -> InputSelection:
        """Without the least promising inputs, if it has more than `most`."""
        assert selection.report
        columns, ranked = set(selection.columns), self.ranked_units(selection.report)
        while len(columns) > most and ranked:
            columns.difference_update(ranked.pop())
        return replace(selection, columns=tuple(sorted(columns)))

    def select(self, estimate: Estimate, history: History) -> InputSelection:
        """From the sensitivity stage's answer, and its runs with their raw outputs."""
        every = tuple(sorted(self.allowed))
        if estimate.doubts:
            warning = "The sensitivity stage has doubts, so no input was fixed on its evidence."
            return InputSelection(every, (warning,))
        judged: list[tuple[str, dict[int, float]]] = []
        if self.settings.screen_on == "outputs":
            for user in (self.objective, self.constraints):
                judged += user.weighted_columns(history.layout).items()
        indices = with_groups_whole(estimate.indices, self.space)
        if (evidence := gather_evidence(indices, history, judged)) is None:
            warning = (
                "The sensitivity stage gave no first-order or total indices of what is "
                "calibrated, so no input was screened out."
            )
            return InputSelection(every, (warning,))
        if unseen := set(evidence.unseen) & set(self.constraints.weighted_columns(history.layout)):
            warning = (
                f"The constraints use {', '.join(sorted(unseen))}, for which there are no indices, "
                "so no input was screened out. Check sensitivity.outputs."
            )
            return InputSelection(every, (warning,))
        return self._judge(evidence, history)

    def _judge(self, evidence: IndexEvidence, history: History) -> InputSelection:
        decisions, columns, warnings = self._decide(evidence, history)
        dropped = tuple(sorted(self.allowed - columns))
        kept = {factor.name for factor in self.space.factors if columns.issuperset(factor.columns)}
        explained = 1.0 if len(kept) == len(decisions) else evidence.explained(kept)
        if dropped and evidence.unseen:
            warnings.append(
                f"The objective uses {', '.join(evidence.unseen)}, for which there are no indices, "
                "so inputs were fixed on the evidence of other outputs. Check sensitivity.outputs."
            )
        if dropped and explained < _ENOUGH_EXPLAINED:
            advice = "Lower calibration.threshold, or use include."
            if evidence.rule == ("first",):
                advice += ' Interactions were not measured: add indices = ["first", "second"].'
            warnings.append(
                f"The calibrated inputs explain only {explained:.0%} of the variance. {advice}"
            )
        points = self._distinct_points(history)
        unseen_share = share_unseen_by(points) if dropped else 0.0
        if unseen_share > _RAREST_EFFECT:
            warnings.append(
                f"Inputs were fixed on {points} distinct points, which can miss an effect that is "
                f"confined to {unseen_share:.1%} of the space. Raise sensitivity.max_runs to look "
                "for rarer ones."
            )
        rows = []
        for name, decision in decisions.items():
            index, low, high = evidence.largest(name)
            rows.append(
                ScreenedInput(name=name, decision=decision, estimate=index, low=low, high=high)
            )
        report = ScreeningReport(
            threshold=self.settings.threshold,
            rule=" and ".join(evidence.rule),
            explained=explained,
            unseen_share=unseen_share,
            inputs=rows,
        )
        return InputSelection(tuple(sorted(columns)), tuple(warnings), report, dropped)

    def _decide(
        self, evidence: IndexEvidence, history: History
    ) -> tuple[dict[str, Decision], set[int], list[str]]:
        """Each input's or group's decision, the columns to calibrate, and warnings about them."""
        factors, warnings = self.space.factors, []
        decisions = {factor.name: self._decision(factor, evidence) for factor in factors}
        if undecided := [name for name in decisions if decisions[name] == "undecided"]:
            verb, subject = ("is", "it") if len(undecided) == 1 else ("are", "they")
            warnings.append(
                f"Screening could not tell whether {', '.join(undecided)} {verb} under the "
                f"threshold, so {subject} {verb} calibrated too."
            )

        def columns() -> set[int]:
            kept = {c for f in factors if decisions[f.name] != "dropped" for c in f.columns}
            return (kept | self.included) - self.excluded

        if not columns():
            decisions |= {name: "kept" for name in decisions if decisions[name] == "dropped"}
            warnings.append(
                f"No input reaches the threshold of {self.settings.threshold:g}, so none stands "
                "out and all are calibrated."
            )
        if failing := self._failing_if_fixed(history, self.allowed - columns()):
            freed = [factor.name for factor in factors if not failing.isdisjoint(factor.columns)]
            decisions |= dict.fromkeys(freed, "kept")
            warnings.append(
                f"Whether a run fails depends on {', '.join(freed)}, and runs may fail at the "
                f"starting value, so {'it is' if len(freed) == 1 else 'they are'} calibrated too."
            )
        return decisions, columns(), warnings

    def _decision(self, factor: Factor, evidence: IndexEvidence) -> Decision:
        threshold, (_, low, high) = self.settings.threshold, evidence.largest(factor.name)
        if self.excluded.issuperset(factor.columns):
            return "excluded"
        if (self.included | self.excluded).issuperset(factor.columns):
            return "included"
        if threshold == 0:
            return "kept"
        if high < threshold:
            return "dropped"
        return "kept" if low >= threshold else "undecided"

    def _distinct_points(self, history: History) -> int:
        """Pick-freeze runs share most of their values, and each value is only one look."""
        # Runs that failed count: they tell that no better value lies there.
        points = history.at_level(0).points
        real = [i for i, each in enumerate(self.space.distributions) if not each.is_discrete]
        return min((len(np.unique(points[:, column])) for column in real), default=len(points))

    def _failing_if_fixed(self, history: History, columns: set[int]) -> set[int]:
        """Those that drive failure, and whose fixed value lies among the failed runs'."""
        used = history.outputs[:, self.objective.columns(history.layout)]
        finite = np.asarray(np.isfinite(used).all(axis=1))
        if not columns or finite.all():
            return set()
        start, failed = starting_point(self.space, self.settings.start), history.points[~finite]
        drivers = set(driving_columns(history.points, finite))

        def may_fail(column: int) -> bool:
            value, bad, good = start[column], failed[:, column], history.points[finite, column]
            if self.space.distributions[column].labels is not None:
                return value in bad
            return bool(bad.min() <= value <= bad.max() or not good.min() <= value <= good.max())

        return set(filter(may_fail, columns & drivers))

    def _named(self, key: str) -> set[int]:
        choices: dict[str, tuple[int, ...]] = {n: (i,) for i, n in enumerate(self.space.names)}
        choices |= {factor.name: factor.columns for factor in self.space.factors}
        columns: set[int] = set()
        for name in getattr(self.settings, key):
            if name not in choices:
                raise InputError(f"{name!r} is no varying input. {suggest(name, choices)}", key)
            columns.update(choices[name])
        for factor in self.space.factors:
            named = columns.intersection(factor.columns)
            if factor.kind in ("ordered", "fractions") and 0 < len(named) < len(factor.columns):
                raise InputError(f"name the {factor.kind} group {factor.name!r} as a whole.", key)
        return columns
