"""Which inputs to calibrate, from the intervals of their indices."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sobol_core.arrays import Floats, plain
from sobol_core.calibration.problem.domain import starting_point
from sobol_core.calibration.problem.objectives import Objective
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.errors import InputError, suggest
from sobol_core.failures.description import failure_regions
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import History
from sobol_core.loop.outputs import AGGREGATE, Layout
from sobol_core.results.indices import Estimate, Indices, Term

# Gilquin (2016, 6.4.3) looks for interactions when first-order indices sum to less than this.
_ENOUGH_EXPLAINED = 0.75
# The kinds of index to judge by; the first that the method gives is used.
_RULES = (("mu_star",), ("total",), ("first", "second"), ("first",))
# No interval shows an effect that no run has hit. By the rule of three, n points miss a region of
# 3 / n of the space one time in twenty.
_RULE_OF_THREE = 3
# Fixing an input is final, so it waits for points enough to hit a region this small: 150 points.
_RAREST_EFFECT = 0.02


@dataclass(frozen=True)
class Selection:
    """The columns to calibrate; `report` is None where there was no screening.

    `dropped` are the columns that it fixed. `fixed_share` bounds the sum of their indices and
    the excluded inputs'. An effect in under `unseen_share` of the space may have been missed.
    """

    columns: tuple[int, ...]
    decided: bool = False
    report: dict[str, Any] | None = None
    warnings: tuple[str, ...] = ()
    dropped: tuple[int, ...] = ()
    fixed_share: float = 0.0
    unseen_share: float = 0.0

    @property
    def is_well_sampled(self) -> bool:
        return self.unseen_share <= _RAREST_EFFECT


class Screen:
    def __init__(
        self, settings: CalibrationSettings, space: InputSpace, objective: Objective
    ) -> None:
        self.settings, self.space, self.objective = settings, space, objective
        self.included, self.excluded = self._named("include"), self._named("exclude")
        if both := self.included & self.excluded:
            name = space.names[min(both)]
            raise InputError(f"{name!r} is both included and excluded; keep one.", "exclude")
        if len(self.excluded) == space.dimension:
            raise InputError("this leaves no input to calibrate.", "exclude")

    def select(self, screening: tuple[Estimate, History] | None) -> Selection:
        """`screening` is the sensitivity stage: its answer, and its runs with their raw outputs."""
        allowed = tuple(sorted(set(range(self.space.dimension)) - self.excluded))
        if screening is None:
            return Selection(allowed)
        estimate, history = screening
        if estimate.doubts:
            warning = "The sensitivity stage has doubts, so no input was fixed on its evidence."
            return Selection(allowed, warnings=(warning,))
        indices = _with_morris_shares(estimate.indices)
        kinds = {term.kind for term in indices.terms}
        rule = next((rule for rule in _RULES if kinds.issuperset(rule)), ())
        figures = self._figures(indices, history) if rule else None
        if figures is None:
            return Selection(
                allowed,
                warnings=(
                    "The sensitivity stage gave no first-order or total indices of what is "
                    "calibrated, so no input was screened out.",
                ),
            )
        rows, columns, warnings = self._decide(figures, indices.terms, rule)
        if not columns:
            columns = set(allowed)
            rows = [
                row | {"decision": "kept"} if row["decision"] == "dropped" else row for row in rows
            ]
            warnings.append(
                f"No input reaches the threshold of {self.settings.threshold:g}, so none stands "
                "out and all are calibrated."
            )
        if failing := self._failing_if_fixed(history, set(allowed) - columns):
            freed = [f for f in self.space.factors if not failing.isdisjoint(f.columns)]
            columns |= {column for factor in freed for column in factor.columns} - self.excluded
            names = [factor.name for factor in freed]
            rows = [row | {"decision": "kept"} if row["name"] in names else row for row in rows]
            warnings.append(
                f"Whether a run fails depends on {', '.join(names)}, and runs may fail at the "
                f"starting value, so {'it is' if len(names) == 1 else 'they are'} calibrated too."
            )
        if len(columns) < len(allowed) and (unseen := self._unseen(indices, history.layout)):
            warnings.append(
                f"The objective uses {', '.join(unseen)}, for which there are no indices, so "
                "inputs were fixed on the evidence of other outputs. Check sensitivity.outputs."
            )
        explained = self._explained(figures[0], indices.terms, columns)
        if explained < _ENOUGH_EXPLAINED and len(columns) < len(allowed):
            advice = "Lower calibration.threshold, or use include."
            if rule == ("first",):
                advice += ' Interactions were not measured: add indices = ["first", "second"].'
            warnings.append(
                f"The calibrated inputs explain only {explained:.0%} of the variance. {advice}"
            )
        dropped = tuple(sorted(set(allowed) - columns))
        points = self._distinct_points(history)
        unseen_share = min(_RULE_OF_THREE / max(points, 1), 1.0) if dropped else 0.0
        if unseen_share > _RAREST_EFFECT:
            warnings.append(
                f"Inputs were fixed on {points} distinct points, which can miss an effect that is "
                f"confined to {unseen_share:.1%} of the space. Raise sensitivity.max_runs to look "
                "for rarer ones."
            )
        report = {"threshold": self.settings.threshold, "rule": " and ".join(rule)}
        return Selection(
            tuple(sorted(columns)),
            all(row["decision"] != "undecided" for row in rows),
            plain(report | {"explained": explained, "unseen_share": unseen_share, "inputs": rows}),
            tuple(warnings),
            dropped,
            sum(float(row["high"]) for row in rows if row["decision"] in ("dropped", "excluded")),
            unseen_share,
        )

    def _distinct_points(self, history: History) -> int:
        """Pick-freeze runs share most of their values, and each value is only one look."""
        # Runs that failed count: they tell that no better value lies there.
        points = history.at_level(0).points
        real = [
            column
            for column, distribution in enumerate(self.space.distributions)
            if not distribution.is_discrete
        ]
        return min((len(np.unique(points[:, column])) for column in real), default=len(points))

    def _failing_if_fixed(self, history: History, columns: set[int]) -> set[int]:
        """Those that drive failure, and whose fixed value lies among the failed runs'."""
        used = history.outputs[:, self.objective.columns(history.layout)]
        finite = np.asarray(np.isfinite(used).all(axis=1))
        if not columns or finite.all():
            return set()
        start, failed = starting_point(self.space, self.settings.start), history.points[~finite]
        drivers = {
            self.space.names.index(region["input"])
            for region in failure_regions(self.space, history.points, finite)
        }

        def may_fail(column: int) -> bool:
            value, bad, good = start[column], failed[:, column], history.points[finite, column]
            if self.space.distributions[column].labels is not None:
                return value in bad
            return bool(bad.min() <= value <= bad.max() or not good.min() <= value <= good.max())

        return set(filter(may_fail, columns & drivers))

    def _decide(
        self, figures: Floats, terms: tuple[Term, ...], rule: tuple[str, ...]
    ) -> tuple[list[dict[str, Any]], set[int], list[str]]:
        judging: dict[str, list[int]] = {factor.name: [] for factor in self.space.factors}
        for place, term in enumerate(terms):
            for name in term.inputs if term.kind in rule else ():
                judging[name].append(place)
        rows, columns = [], set(self.included)
        for factor in self.space.factors:
            # A missing bound is NaN, which stays so in the maximum and decides nothing.
            estimate, low, high = figures[:, :, judging[factor.name]].max(axis=(1, 2))
            if self.excluded.issuperset(factor.columns):
                decision = "excluded"
            elif (self.included | self.excluded).issuperset(factor.columns):
                decision = "included"
            elif high < self.settings.threshold and self.settings.threshold > 0:
                decision = "dropped"
            else:
                surely = low >= self.settings.threshold or self.settings.threshold == 0
                decision = "kept" if surely else "undecided"
                columns |= set(factor.columns) - self.excluded
            rows.append(
                {"name": factor.name, "decision": decision}
                | {"estimate": estimate, "low": low, "high": high}
            )
        undecided = [str(row["name"]) for row in rows if row["decision"] == "undecided"]
        warning = (
            f"Screening could not tell whether {', '.join(undecided)} "
            f"{'is' if len(undecided) == 1 else 'are'} under the threshold, so "
            f"{'it is' if len(undecided) == 1 else 'they are'} calibrated too."
        )
        return rows, columns, [warning] if undecided else []

    def _figures(self, indices: Indices, history: History) -> Floats | None:
        """Estimate, low and high (3, outputs, terms) of each output that enters the objective.

        A series counts as one output: its observed steps, weighted by their variance.
        """
        table = np.stack([indices.estimate, indices.low, indices.high])
        rows = {
            name: row
            for row, name in enumerate(indices.outputs)
            if np.isfinite(table[0, row]).any()
        }
        parts = []
        if self.settings.screen_on == "outputs":
            labels, outputs = history.layout.columns, history.outputs
            for weights in self.objective.weighted_columns(history.layout).values():
                columns = [column for column in weights if labels[column] in rows]
                if columns:
                    used = outputs[:, columns]
                    shares = used[np.isfinite(used).all(axis=1)].var(axis=0)
                    shares = shares * [weights[column] for column in columns] + 1e-300
                    steps = table[:, [rows[labels[column]] for column in columns]]
                    parts.append(np.einsum("fct,c->ft", steps, shares / shares.sum()))
        if not parts and (AGGREGATE in rows or len(rows) == 1):
            # The objective itself was analysed, or the user chose other outputs to judge by.
            parts.append(table[:, rows.get(AGGREGATE, min(rows.values()))])
        return np.stack(parts, axis=1) if parts else None

    def _unseen(self, indices: Indices, layout: Layout) -> list[str]:
        if self.settings.screen_on == "objective":
            return []
        return [
            output
            for output, columns in self.objective.weighted_columns(layout).items()
            if set(indices.outputs).isdisjoint(layout.columns[column] for column in columns)
        ]

    def _explained(self, estimates: Floats, terms: tuple[Term, ...], columns: set[int]) -> float:
        """The larger of two lower bounds on the kept inputs' closed index, for the worst output."""
        kept = {factor.name for factor in self.space.factors if columns.issuperset(factor.columns)}
        if len(kept) == len(self.space.factors):
            return 1.0
        own = [t.kind in ("first", "second") and kept.issuperset(t.inputs) for t in terms]
        lost = [t.kind in ("total", "mu_star") and t.inputs[0] not in kept for t in terms]
        explained = np.nansum(estimates[:, own], axis=1)
        if any(lost):
            explained = np.maximum(explained, 1 - np.nansum(estimates[:, lost], axis=1))
        return float(np.clip(explained.min(), 0, 1))

    def _named(self, key: str) -> set[int]:
        known = {name: (column,) for column, name in enumerate(self.space.names)}
        choices: dict[str, tuple[int, ...]] = {**known}
        choices |= {factor.name: factor.columns for factor in self.space.factors}
        columns: set[int] = set()
        for name in getattr(self.settings, key):
            if name not in choices:
                raise InputError(f"{name!r} is no varying input. {suggest(name, choices)}", key)
            columns.update(choices[name])
        for factor in self.space.factors:
            if factor.kind == "ordered" and 0 < len(columns & {*factor.columns}) < len(
                factor.columns
            ):
                raise InputError(f"name the ordered group {factor.name!r} as a whole.", key)
        return columns


def _with_morris_shares(indices: Indices) -> Indices:
    """Morris' squared mean effects as shares of their sum: a linear model's Sobol' indices.

    The method stops once it has ranked the inputs, long before its total indices are precise.
    """
    places = [place for place, term in enumerate(indices.terms) if term.kind == "mu_star"]
    if not places:
        return indices
    estimate, low, high = (x[:, places] ** 2 for x in (indices.estimate, indices.low, indices.high))

    def share(own: Floats, others: Floats) -> Floats:
        return own / (own + others.sum(axis=1, keepdims=True) - others + 1e-300)

    terms = tuple(indices.terms[place] for place in places)
    return Indices(
        indices.outputs, terms, share(estimate, estimate), share(low, high), share(high, low)
    )
