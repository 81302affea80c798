"""A calibration from end to end: what it asks of the sensitivity stage, then its optimiser."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from pydantic import JsonValue

from sobol_core.arrays import Floats, plain
from sobol_core.calibration.answer.diagnostics import diagnose
from sobol_core.calibration.answer.end_runs import end_runs, is_due_early
from sobol_core.calibration.answer.findings import Findings
from sobol_core.calibration.answer.summary import summarise
from sobol_core.calibration.choice import build_search, check_regularisation
from sobol_core.calibration.constraints.system import Constraints
from sobol_core.calibration.problem.allowed import AllowedRegion
from sobol_core.calibration.problem.anchor import find_anchor
from sobol_core.calibration.problem.domain import Domain, starting_point
from sobol_core.calibration.problem.objectives import Fit, build_objective
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.calibration.releasing.search import ReleasingSearch
from sobol_core.calibration.screening.outcome import diagnostics_after_tuning, summary_after_tuning
from sobol_core.calibration.screening.selection import InputSelection, Screen
from sobol_core.calibration.screening.stage import Screened, Screening
from sobol_core.calibration.search.ego import MAX_CALIBRATED_INPUTS, Ego
from sobol_core.errors import InputError
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, History, Stop
from sobol_core.loop.outputs import Layout
from sobol_core.loop.usage import Usage
from sobol_core.results.calibration import CalibrationDiagnostics, CalibrationSummary
from sobol_core.sensitivity.base import SensitivityMethod
from sobol_core.series.summaries import Summary


@dataclass(frozen=True, eq=False)
class Optimiser:
    """The calibration stage as drivers see it. A new `identity` means a new analysis."""

    search: ReleasingSearch
    identity: Mapping[str, JsonValue]
    usage: Usage
    is_search = True

    @property
    def ego(self) -> Ego:
        """The search on the inputs that screening selected."""
        return self.search.first

    def propose(self, history: History) -> Block | Stop:
        """The search's runs, and once it has converged, those that test the ranges."""
        found = self.estimate(history)
        proposal = self.search.propose(found)
        if isinstance(proposal, Block):
            is_due = is_due_early(found) and self.search.can_wait(history, proposal)
            return (end_runs(found, None) if is_due else None) or proposal
        return (end_runs(found, proposal) if proposal.by == "tolerance" else None) or proposal

    def estimate(self, history: History) -> Findings:
        return history.memo(self, lambda: self.search.findings(history))

    def result(self, history: History, stop: Stop | None) -> CalibrationSummary:
        """The `calibration` part of the results; `stop` is None while it is running."""
        found = self.estimate(history)
        summary = summarise(found, stop)
        if tuned := self.search.tuned(found):
            return summary_after_tuning(self.search.screen.space, summary, summarise(tuned, None))
        return summary

    def diagnose(self, history: History) -> CalibrationDiagnostics:
        found = self.estimate(history)
        if tuned := self.search.tuned(found):
            return diagnostics_after_tuning(diagnose(found), diagnose(tuned))
        return diagnose(found)


class Calibrator:
    """Checks a calibration's settings, and builds its screening and its optimiser.

    `settings` hold the observations and functions themselves, not names of files.
    `digests` stand for the `metric` and `update` functions in identities. `summaries` are the
    model's, which stored runs need as its own do.
    """

    def __init__(
        self,
        settings: CalibrationSettings,
        space: InputSpace,
        seed: int,
        digests: Mapping[str, str] | None = None,
        summaries: tuple[Summary, ...] = (),
    ) -> None:
        self.settings, self.space, self.seed, self._digests = settings, space, seed, digests or {}
        self._objective = build_objective(settings)
        check_regularisation(settings, self._objective)
        self._constraints = Constraints(settings.constraints, space)
        self._usage = self._constraints.added_to(
            replace(self._objective.usage, summaries=summaries)
        )
        self._screen = Screen(settings, space, self._objective, self._constraints)
        self._start = starting_point(space, settings.start)
        # Screening fixes no input that a constraint uses, so this holds for any that it selects.
        widest = Domain(space, sorted(self._screen.allowed), self._start)
        self._region = AllowedRegion(self._constraints, widest, {})
        if self._constraints.on_inputs:
            self._region.check()
        if settings.regularisation:
            self._check_each_input()
        if settings.alternation is not None:
            if not callable(settings.alternation.update):
                raise InputError("in Python, give the function itself.", "alternation.update")
            if not space.constants:
                raise InputError(
                    "there is no constant to update; give its starting value as an input, "
                    "as in k = 1.0.",
                    "alternation",
                )

    @property
    def doubts(self) -> tuple[str, ...]:
        """What is in doubt before any run, such as codes among the observations."""
        return self._objective.doubts

    @property
    def usage(self) -> Usage:
        """The outputs that its optimiser will use. Alternation's `update` is handed them all."""
        return replace(self._usage, names=None) if self.settings.alternation else self._usage

    def check(self, layout: Layout) -> None:
        """Raise `InputError` unless the objective can be computed from such outputs."""
        self._objective.weighted_columns(layout)
        self._constraints.check(layout)

    def warnings(self, layout: Layout) -> Iterator[str]:
        """Of how the observations are matched to such outputs."""
        if isinstance(self._objective, Fit):
            yield from self._objective.table.warnings(layout)

    def allowed_point(self, point: Floats) -> Floats:
        """The point itself, unless constraints on inputs forbid it; then one that they allow."""
        if self._constraints.allow(point[None])[0]:
            return point
        domain = self._region.domain
        return domain.decode(self._region.nearest(domain.encode(point[None])[0])[None])[0]

    def screening(self, method: SensitivityMethod[Any]) -> Screening:
        """The sensitivity stage. What it has `screened` is for `optimiser`."""
        return Screening(method, self._screen)

    def screening_identity(self) -> dict[str, object] | None:
        """What the sensitivity stage analyses, unless that is the model's own outputs."""
        return self._objective_identity() if self.settings.screen_on == "objective" else None

    def optimiser(
        self,
        screened: Screened | None = None,
        earlier: History | None = None,
        inherited: History | None = None,
    ) -> Optimiser:
        """`screened` is the finished sensitivity stage; `earlier`, other calibrations' runs.

        `inherited` are all the runs in the space, if some were made for other inputs or elsewhere.
        """
        settings, start = self.settings, self._start
        every = InputSelection(tuple(sorted(self._screen.allowed)))
        selection = screened.selection if screened else every
        others = (screened.history if screened else None, earlier, inherited)
        stored = [self._usage.shown(history) for history in others if history]
        if inherited:
            selection, start = self._anchored(selection, stored[-1])
        if opens := bool(screened and screened.opens and not inherited):
            selection = self._screen.at_most(selection, MAX_CALIBRATED_INPUTS)
        domain = Domain(self.space, selection.columns, start)
        identity: dict[str, object] = {
            "objective": self._objective_identity(),
            "selected": domain.names,
            "start": self._start,
            "noisy": settings.noisy,
            "alternation": settings.alternation and {"update": self._digests.get("update")},
            **self._constraints.identity,
        }
        if settings.regularisation:
            identity["regularisation"] = settings.regularisation
        ego = build_search(settings, domain, self._objective, self.seed, stored)
        releases = bool(screened and screened.may_release)
        search = ReleasingSearch(ego, self._screen, selection, stored, releases, opens)
        return Optimiser(search, plain(identity), self.usage)

    def _check_each_input(self) -> None:
        """Raise `InputError` if no search would take one of those that screening may keep."""
        for factor in self.space.factors:
            if columns := [column for column in factor.columns if column in self._screen.allowed]:
                domain = Domain(self.space, columns, self._start)
                build_search(self.settings, domain, self._objective, self.seed, ())

    def _anchored(
        self, selection: InputSelection, inherited: History
    ) -> tuple[InputSelection, Floats]:
        """What screening fixes takes the values of the best inherited run, which so stays a
        possible answer. What the user fixes does not."""
        names, start = self.space.names, self._start.copy()
        free = [column for column in selection.dropped if names[column] not in self.settings.start]
        held = set(range(len(names))) - {*selection.columns, *free}
        point, warnings = find_anchor(
            self.space, self._objective, inherited, held, start, self._constraints
        )
        if point is not None and (moved := [c for c in free if point[c] != start[c]]):
            start[moved] = point[moved]
            listed = ", ".join(names[column] for column in moved)
            warnings += (f"Screening fixed {listed} as in the best stored run, not as nominal.",)
        return replace(selection, warnings=(*selection.warnings, *warnings)), start

    def _objective_identity(self) -> dict[str, object]:
        objective = self._objective
        identity: dict[str, object] = {"name": objective.name, "sign": objective.sign}
        if isinstance(objective, Fit):
            identity |= objective.table.settings.model_dump(exclude={"file", "values", "metric"})
            identity |= {"table": objective.table.digest(), "metric": self._digests.get("metric")}
        return identity
