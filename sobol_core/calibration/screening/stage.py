"""The sensitivity stage of a calibration: what it analyses, and when it has seen enough."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.calibration.problem.domain import starting_point
from sobol_core.calibration.screening.folding import Folding
from sobol_core.calibration.screening.selection import ENOUGH_POINTS, InputSelection, Screen
from sobol_core.errors import InputError
from sobol_core.loop.history import Block, History, Stop
from sobol_core.loop.outputs import Layout
from sobol_core.loop.usage import Usage
from sobol_core.results.indices import Estimate
from sobol_core.results.sensitivity import Reuse
from sobol_core.sensitivity.base import SensitivityMethod
from sobol_core.sensitivity.registry import DEFAULT_METHOD
from sobol_core.series.placement import Placement, RunAxes
from sobol_core.surrogates.common.fitted import Surrogate

# EGO does well on up to about this many inputs, so a screening of fewer can save it no runs. It is
# then there to tell which inputs matter, and waits for the evidence.
_FEW_INPUTS = 20
# Group tests take about 30 runs to find a handful of inputs, and the search needs as many again.
_LEAST_BUDGET = 60
# Before group tests, the screening need only be the search's first design: that of 5 inputs.
_BRIEF_RUNS = 16
_HANDED_OVER = (
    "More runs would not change the search, which chooses its inputs by group tests. These "
    "indices are rough: for precise ones, give sensitivity.tolerance."
)
_UNCONSTRAINED = (
    "An earlier release began this screening on the inputs' whole ranges, so its runs may violate "
    "the constraints on inputs. In a new campaign, none would."
)


class Screened(NamedTuple):
    """What a finished screening hands to the search: the inputs that it selects, and its runs.

    The search `may_release` the fixed inputs, and after a brief screening `opens` with group tests.
    """

    selection: InputSelection
    history: History
    may_release: bool = False
    opens: bool = False


class Screening:
    """A sensitivity method in the service of a calibration.

    Unless the study says when it is to stop, the search `releases` the inputs that it fixes.
    """

    def __init__(self, method: SensitivityMethod[Any], screen: Screen) -> None:
        if screen.settings.screen_on == "objective" and method.settings.outputs is not None:
            raise InputError(
                "[sensitivity] names the outputs to analyse; remove that key or this one.",
                "calibration.screen_on",
            )
        if screen.settings.screen_on == "objective" and screen.constraints.on_outputs:
            raise InputError(
                "the objective alone does not show which inputs the constraints on outputs need; "
                "remove this key.",
                "calibration.screen_on",
            )
        self.method, self.screen, self.settings = method, screen, method.settings
        self.stops_early = screen.settings.stop_screening
        if self.stops_early is None:
            self.stops_early = "tolerance" not in method.settings.model_fields_set
        # One noisy run shows no change, and a release is a sequence that waits for all its runs.
        can_release = not (screen.settings.noisy or screen.settings.asynchronous)
        self.releases = can_release and self.stops_early and screen.settings.stop_screening is None
        self.folding: Folding | None = None
        self._warnings: tuple[str, ...] = ()
        if columns := screen.columns_in(screen.constraints.on_inputs):
            start = starting_point(screen.space, screen.settings.start)
            self.folding = Folding(screen.constraints, columns, start)

    @property
    def usage(self) -> Usage:
        settings = self.screen.settings
        if settings.screen_on == "objective":
            return self.screen.objective.usage
        unnamed = self.settings.outputs is None and not settings.alternation
        usage = self.screen.objective.usage if unnamed else self.method.usage
        usage = self.screen.constraints.added_to(usage) if unnamed else usage
        return replace(usage, placer=self._placements)

    def ignore_constraints(self) -> None:
        """For a history whose points were never folded: a mixture would show two functions."""
        self.folding, self._warnings = None, (_UNCONSTRAINED,)

    def propose(self, history: History) -> Block | Stop:
        proposal = self._next(history)
        if self.folding and isinstance(proposal, Block):
            return self.folding.folded(proposal)
        return proposal

    def screened(self, history: History, model_runs: History | None = None) -> Screened:
        """`model_runs` are those of the model itself, if `history` also has cheaper levels'."""
        runs = model_runs or history
        selection = self.screen.select(self.estimate(history), runs)
        return Screened(selection, runs, self.releases, self._hands_over(selection, runs))

    def _next(self, history: History) -> Block | Stop:
        if not history.blocks and self._may_hand_over(history):
            first = self.method.propose(history)
            assert isinstance(first, Block)
            return replace(first, points=first.points[:_BRIEF_RUNS])
        if not any(np.isfinite(block.outputs).any() for block in history.blocks):
            return self.method.propose(self._as_asked(history))
        # A misnamed objective is then found after the first block, not after the last.
        self.screen.objective.weighted_columns(history.layout)
        shown = self._shown(history)
        selection = self.screen.select(self.estimate(history), history)
        if self._hands_over(selection, history):
            return Stop("screening", _HANDED_OVER)
        may_stop = selection.is_well_sampled and self.method.has_enough_runs(self.analysed(history))
        if self.stops_early and selection.decided and may_stop:
            return Stop("screening", "Screening has decided every input.")
        proposal = self.method.propose(shown)
        is_precise = isinstance(proposal, Stop) and proposal.by == "tolerance"
        if is_precise and not selection.is_well_sampled:
            further = self._without_tolerance.propose(shown)
            return further if isinstance(further, Block) else proposal
        return proposal

    def likely_points(self, history: History, proposed: Block, count: int) -> Floats:
        if not history.blocks and self._may_hand_over(history):
            return proposed.points[:0]
        shown = self._shown(history) if history.blocks else history
        if not self.folding:
            return self.method.likely_points(shown, proposed, count)
        asked = self.folding.as_asked(proposed)
        return self.folding.moved(self.method.likely_points(shown, asked, count))

    def _hands_over(self, selection: InputSelection, history: History) -> bool:
        """Whether group tests are to choose the inputs, so that more runs would change nothing.

        They need far fewer runs than intervals do, but cannot map where runs fail or violate a
        constraint on outputs, nor follow updated constants.
        """
        if not (selection.report and self._may_hand_over(history)):
            return False
        losses = [self.screen.objective.losses(history.layout, block) for block in history.blocks]
        return history.runs < ENOUGH_POINTS and bool(np.isfinite(np.concatenate(losses)).all())

    def estimate(self, history: History) -> Estimate:
        estimate = self.method.estimate(self._shown(history))
        warnings = self.folding.warnings(history) if self.folding else self._warnings
        if left_out := self._left_out(history):
            warnings += (
                f"There are no indices of {', '.join(left_out)}, which had no value in some runs "
                "and which the objective does not use. Name the outputs in sensitivity.outputs to "
                "get them.",
            )
        return replace(estimate, warnings=(*warnings, *estimate.warnings))

    def surrogate(self, history: History) -> Surrogate | None:
        return self.method.surrogate(self._shown(history))

    def diagnostics(self, history: History) -> Mapping[str, object]:
        return self.method.diagnostics(self._shown(history))

    def reuse(self, history: History) -> Reuse | None:
        return self.method.reuse(self._shown(history) if history.blocks else history)

    def analysed(self, history: History) -> History:
        return self.method.analysed(self._shown(history))

    def _may_hand_over(self, history: History) -> bool:
        screen, settings = self.screen, self.screen.settings
        return (
            self.releases
            and self.settings.method == DEFAULT_METHOD
            and len(screen.units(screen.allowed)) > _FEW_INPUTS
            and settings.threshold > 0
            and settings.max_runs >= _LEAST_BUDGET
            and not (settings.alternation or screen.constraints.on_outputs)
            and history.inherited is None
        )

    def _placements(self, layout: Layout, axes: Mapping[str, RunAxes]) -> dict[str, Placement]:
        placer = self.method.usage.placer
        asked = placer(layout, axes) if placer else {}
        return {**self.screen.objective.placements(layout, axes, exact=False), **asked}

    @cached_property
    def _without_tolerance(self) -> SensitivityMethod[Any]:
        """The same design goes on: the tolerance is no part of what an analysis is."""
        method, settings = self.method, self.settings.model_copy(update={"tolerance": 0.0})
        return type(method)(settings, method.space, method.seed, method.costs)

    def _as_asked(self, history: History) -> History:
        return self.folding.unfolded(history) if self.folding else history

    def _shown(self, history: History) -> History:
        """The runs as the method is to see them: at its own points, with the outputs to analyse."""
        objective, history = self.screen.objective, self._as_asked(history)
        if self.screen.settings.screen_on == "objective" and history.layout.names:
            return history.mapped(
                (objective, "screening"),
                Layout(((objective.name, None),)),
                lambda outputs: objective.values(history.layout, outputs)[:, None],
            )
        if left_out := self._left_out(history):
            return history.selected(name for name in history.layout.names if name not in left_out)
        return history

    def _left_out(self, history: History) -> list[str]:
        """The outputs that no one asked for, and that would spoil runs with an objective."""
        if self.settings.outputs is not None or self.screen.settings.screen_on == "objective":
            return []
        if not any(block.is_partial for block in history.blocks):
            return []
        constrained = self.screen.constraints.weighted_columns(history.layout).values()
        used = [*self.screen.objective.columns(history.layout), *chain(*constrained)]
        finite = np.isfinite(history.outputs)
        spoilt = np.asarray(~finite[finite[:, used].all(axis=1)].all(axis=0))
        return [
            name
            for name, part in history.layout.slices.items()
            if spoilt[part].any() and not any(part.start <= column < part.stop for column in used)
        ]
