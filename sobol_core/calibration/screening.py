"""Which inputs to calibrate, from the intervals of their indices."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sobol_core.arrays import Floats, plain
from sobol_core.calibration.objectives import Objective
from sobol_core.calibration.settings import CalibrationSettings
from sobol_core.errors import InputError, suggest
from sobol_core.indices import Estimate, Indices, Term
from sobol_core.inputs.space import InputSpace
from sobol_core.loop import Block, History, Stop
from sobol_core.methods.base import SensitivityMethod
from sobol_core.outputs import AGGREGATE, Layout
from sobol_core.surrogates.stored import Surrogate

# Gilquin (2016, 6.4.3) looks for interactions when first-order indices sum to less than this.
_ENOUGH_EXPLAINED = 0.75
# The kinds of index to judge by; the first that the method gives is used.
_RULES = (("mu_star",), ("total",), ("first", "second"), ("first",))


@dataclass(frozen=True)
class Selection:
    """The columns to calibrate; `report` is None where there was no screening."""

    columns: tuple[int, ...]
    decided: bool = False
    report: dict[str, Any] | None = None
    warnings: tuple[str, ...] = ()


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

    def analysed(self, history: History) -> History:
        """The runs with the outputs that the sensitivity stage is to analyse."""
        if self.settings.screen_on == "outputs" or not history.blocks:
            return history
        return history.mapped(
            (self.objective, "screening"),
            Layout(((self.objective.name, None),)),
            lambda outputs: self.objective.values(history.layout, outputs)[:, None],
        )

    def select(self, screening: tuple[Estimate, History] | None) -> Selection:
        """`screening` is the sensitivity stage: its answer, and its runs with their raw outputs."""
        allowed = tuple(sorted(set(range(self.space.dimension)) - self.excluded))
        if screening is None:
            return Selection(allowed)
        indices = _with_morris_shares(screening[0].indices)
        kinds = {term.kind for term in indices.terms}
        rule = next((rule for rule in _RULES if kinds.issuperset(rule)), ())
        figures = self._figures(indices, screening[1]) if rule else None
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
        if len(columns) < len(allowed) and (unseen := self._unseen(indices, screening[1].layout)):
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
        report = {"threshold": self.settings.threshold, "rule": " and ".join(rule)}
        return Selection(
            tuple(sorted(columns)),
            all(row["decision"] != "undecided" for row in rows),
            plain(report | {"explained": explained, "inputs": rows}),
            tuple(warnings),
        )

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
                    shares = outputs[:, columns][history.succeeded].var(axis=0)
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


class Screening:
    """A sensitivity method in the service of a calibration."""

    def __init__(self, method: SensitivityMethod[Any], screen: Screen) -> None:
        if screen.settings.screen_on == "objective" and method.settings.outputs is not None:
            raise InputError(
                "[sensitivity] names the outputs to analyse; remove that key or this one.",
                "calibration.screen_on",
            )
        self.method, self.screen, self.settings = method, screen, method.settings
        self.stops_early = screen.settings.stop_screening
        if self.stops_early is None:
            self.stops_early = "tolerance" not in method.settings.model_fields_set

    def propose(self, history: History) -> Block | Stop:
        if history.blocks and history.succeeded.any():
            # A misnamed objective is then found after the first block, not after the last.
            self.screen.objective.weighted_columns(history.layout)
            if self.stops_early and self.screen.select((self.estimate(history), history)).decided:
                return Stop("screening", "Screening has decided every input.")
        return self.method.propose(self.screen.analysed(history))

    def estimate(self, history: History) -> Estimate:
        return self.method.estimate(self.screen.analysed(history))

    def surrogate(self, history: History) -> Surrogate | None:
        return self.method.surrogate(self.screen.analysed(history))

    def diagnostics(self, history: History) -> dict[str, Any]:
        return self.method.diagnostics(self.screen.analysed(history))

    def analysed(self, history: History) -> History:
        return self.method.analysed(self.screen.analysed(history))
