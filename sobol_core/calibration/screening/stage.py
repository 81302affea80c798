"""The sensitivity stage of a calibration: what it analyses, and when it has seen enough."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sobol_core.calibration.screening.selection import Screen
from sobol_core.errors import InputError
from sobol_core.loop.history import Block, History, Stop
from sobol_core.loop.outputs import Layout
from sobol_core.loop.usage import Usage
from sobol_core.results.indices import Estimate
from sobol_core.results.sensitivity import Reuse
from sobol_core.sensitivity.base import SensitivityMethod
from sobol_core.series.placement import Placement, RunAxes
from sobol_core.surrogates.common.fitted import Surrogate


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

    @property
    def usage(self) -> Usage:
        settings = self.screen.settings
        if settings.screen_on == "objective":
            return self.screen.objective.usage
        unnamed = self.settings.outputs is None and not settings.alternation
        usage = self.screen.objective.usage if unnamed else self.method.usage
        return replace(usage, placer=self._placements)

    def propose(self, history: History) -> Block | Stop:
        if not any(np.isfinite(block.outputs).any() for block in history.blocks):
            return self.method.propose(history)
        # A misnamed objective is then found after the first block, not after the last.
        self.screen.objective.weighted_columns(history.layout)
        shown = self._shown(history)
        selection = self.screen.select((self.estimate(history), history))
        may_stop = selection.is_well_sampled and self.method.has_enough_runs(self.analysed(history))
        if self.stops_early and selection.decided and may_stop:
            return Stop("screening", "Screening has decided every input.")
        proposal = self.method.propose(shown)
        is_precise = isinstance(proposal, Stop) and proposal.by == "tolerance"
        if is_precise and not selection.is_well_sampled:
            further = self._without_tolerance.propose(shown)
            return further if isinstance(further, Block) else proposal
        return proposal

    def estimate(self, history: History) -> Estimate:
        estimate = self.method.estimate(self._shown(history))
        if not (left_out := self._left_out(history)):
            return estimate
        warning = (
            f"There are no indices of {', '.join(left_out)}, which had no value in some runs and "
            "which the objective does not use. Name the outputs in sensitivity.outputs to get them."
        )
        return replace(estimate, warnings=(*estimate.warnings, warning))

    def surrogate(self, history: History) -> Surrogate | None:
        return self.method.surrogate(self._shown(history))

    def diagnostics(self, history: History) -> Mapping[str, object]:
        return self.method.diagnostics(self._shown(history))

    def reuse(self, history: History) -> Reuse | None:
        return self.method.reuse(self._shown(history) if history.blocks else history)

    def analysed(self, history: History) -> History:
        return self.method.analysed(self._shown(history))

    def _placements(self, layout: Layout, axes: Mapping[str, RunAxes]) -> dict[str, Placement]:
        placer = self.method.usage.placer
        asked = placer(layout, axes) if placer else {}
        return {**self.screen.objective.placements(layout, axes, exact=False), **asked}

    @cached_property
    def _without_tolerance(self) -> SensitivityMethod[Any]:
        """The same design goes on: the tolerance is no part of what an analysis is."""
        method, settings = self.method, self.settings.model_copy(update={"tolerance": 0.0})
        return type(method)(settings, method.space, method.seed, method.costs)

    def _shown(self, history: History) -> History:
        """The runs with the outputs that the sensitivity stage is to analyse."""
        objective = self.screen.objective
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
        used = self.screen.objective.columns(history.layout)
        finite = np.isfinite(history.outputs)
        spoilt = np.asarray(~finite[finite[:, used].all(axis=1)].all(axis=0))
        return [
            name
            for name, part in history.layout.slices.items()
            if spoilt[part].any() and not any(part.start <= column < part.stop for column in used)
        ]
