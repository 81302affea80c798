"""What all sensitivity methods share: the budget, stopping, and the forecast."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from pydantic import JsonValue

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, located
from sobol_core.failures.description import describe_failures
from sobol_core.failures.region import FailingRegion
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, History, Stop, generator, single_threaded
from sobol_core.loop.usage import Usage, asked_placer
from sobol_core.results.indices import Doubt, Estimate, Indices, Term
from sobol_core.results.sensitivity import Reuse
from sobol_core.sensitivity.doubts import code_doubts, constant_warnings, region_doubts
from sobol_core.sensitivity.rounding import varying_columns
from sobol_core.sensitivity.settings import SensitivitySettings
from sobol_core.surrogates.common.fitted import Surrogate

# However loose the tolerance, fewer runs than this do not show that a model is constant.
_FEWEST_FLAT_RUNS = 128
# Once a doubt makes up this much of the widest interval, more runs are of no use.
_HOPELESS = 0.75
# A sum of fractional costs may exceed the budget by this much, through rounding alone.
COST_ROUNDING = 1e-9

S = TypeVar("S", bound=SensitivitySettings)


class SensitivityMethod(ABC, Generic[S]):
    """A method writes `next_block` and `compute`. Both see only the outputs to analyse."""

    settings_class: ClassVar[type[SensitivitySettings]] = SensitivitySettings
    kinds: ClassVar[tuple[str, ...]] = ("first", "total", "second", "closed")
    group_kinds: ClassVar[tuple[str, ...]] = ("plain",)
    # The most indices of pairs for one output: those of 1,000 inputs, which fill a 100 MB result.
    most_pairs: ClassVar[int] = 500_000
    # Whether it can learn from `history.inherited`, and not only from runs of its own design.
    reuses_runs: ClassVar[bool] = False
    # Whether it can give each member of a correlated group indices of its own.
    separates: ClassVar[bool] = False

    def __init__(
        self, settings: S, space: InputSpace, seed: int, costs: Sequence[float] = (1.0,)
    ) -> None:
        """`costs` is that of one run at each level, the model itself being level 0 and cost 1."""
        self.settings, self.space, self.seed, self.costs = settings, space, seed, tuple(costs)
        if space.separated and not self.separates:
            raise InputError(
                f"method {settings.method!r} cannot give the members of "
                f'{space.separated[0].label!r} their own indices; use method = "auto", or remove '
                "separate = true.",
                "method",
            )
        usual = ("first", "total", "shapley") if space.separated else ("first", "total")
        defaults = tuple(kind for kind in usual if kind in self.kinds)
        self.requested = tuple(dict.fromkeys(settings.indices or defaults))
        for kind in self.requested:
            if kind not in self.kinds:
                raise InputError(
                    f"method {settings.method!r} has no {kind!r} indices; "
                    f"ask for {', '.join(self.kinds) or 'none'}, or choose another method.",
                    "indices",
                )
        pairs = math.comb(len(space.factors), 2) * len({"second", "closed"} & {*self.requested})
        if pairs > self.most_pairs:
            raise InputError(
                f"{len(space.factors):,} inputs have {pairs:,} such indices of pairs, and the "
                f"limit is {self.most_pairs:,} for {settings.method!r}; group the inputs, "
                "or screen them first with first and total indices.",
                "indices",
            )
        for group in space.groups:
            if group.kind not in self.group_kinds:
                raise InputError(
                    f"method {settings.method!r} cannot honour the {group.kind} group "
                    f'{group.label!r}; use method = "saltelli", or remove the group.',
                    "method",
                )

    @property
    def usage(self) -> Usage:
        placer = asked_placer(self.settings.axis, "sensitivity.axis")
        return Usage(self.settings.outputs, placer=placer)

    @abstractmethod
    def next_block(self, history: History) -> Block | Stop:
        """The next points. A block that costs more than `remaining` ends the analysis."""

    @abstractmethod
    def compute(self, history: History) -> Estimate:
        """Indices of each output column and, with several columns, of the aggregate `*`.

        At least two runs of the model itself have succeeded, and at least one column varies.
        """

    def likely_points(self, history: History, proposed: Block, count: int) -> Floats:
        """Up to `count` points that the blocks after `proposed` will probably hold, soonest first.

        `proposed` is the block that follows `history`, and has no outputs yet. Whatever they turn
        out to be, these points and all that the method does ask for must fit the budget together.
        So it gives only those that it is sure to ask for, unless it stops with room for them.
        """
        return proposed.points[:0]

    def fit_surrogate(self, history: History) -> Surrogate | None:
        return None

    def diagnose(self, history: History) -> dict[str, JsonValue]:
        """Plain data for the report that is too expensive or too large to make at every step."""
        return {}

    def reuse(self, history: History) -> Reuse | None:
        """What it has made of the inherited runs; None if there are none that it could use."""
        return None

    def has_enough_runs(self, history: History) -> bool:
        """Whether the runs are enough to stop on, whatever the intervals say."""
        return True

    def is_precise(self, history: History) -> bool:
        return self.estimate(history).indices.widest <= self.settings.tolerance

    def region_doubt(self, region: FailingRegion) -> str:
        """Why the method cannot describe the part that ran; empty if it can."""
        return ""

    def model_runs(self, history: History) -> History:
        """The runs of the model itself, without those of cheaper levels."""
        return history

    def propose(self, history: History) -> Block | Stop:
        history = self.analysed(history)
        with single_threaded():
            if history.blocks and self.settings.tolerance > 0 and self.has_enough_runs(history):
                if self.is_precise(history):
                    return Stop("tolerance")
                if self._is_hopeless(history):
                    return Stop("doubt")
            if self._is_surely_constant(history):
                return Stop(
                    "constant",
                    f"Stopped early, since no output has varied in {history.runs:,} runs. "
                    "To search on for a rare effect, set tolerance = 0.",
                )
            block = self.next_block(history)
        if isinstance(block, Stop):
            return block
        cost = len(block) * self.costs[block.level]
        if 0 < cost <= self.remaining(history) + COST_ROUNDING:
            return block
        if not history.blocks:
            raise InputError(
                f"method {self.settings.method!r} needs at least {math.ceil(cost)} runs "
                f"for these inputs; raise max_runs from {self.settings.max_runs}.",
                "max_runs",
            )
        return Stop("budget")

    def estimate(self, history: History) -> Estimate:
        history = self.analysed(history)
        return history.memo(
            (self, "estimate"), lambda: self._undoubted(history).doubted(self._doubts(history))
        )

    def region(self, history: History) -> FailingRegion | None:
        """Where runs fail; None if none has, or all have."""

        def learn() -> FailingRegion | None:
            if history.succeeded.all() or not history.succeeded.any():
                return None
            with single_threaded():
                return FailingRegion.learn(self.space, history.points, history.succeeded)

        return history.memo((self, "region"), learn)

    def surrogate(self, history: History) -> Surrogate | None:
        history = self.analysed(history)
        with single_threaded():
            return self.fit_surrogate(history) if _can_estimate(self.model_runs(history)) else None

    def diagnostics(self, history: History) -> dict[str, Any]:
        history = self.analysed(history)
        with single_threaded():
            return self.diagnose(history) if _can_estimate(self.model_runs(history)) else {}

    def analysed(self, history: History) -> History:
        """The same runs with only the outputs to analyse."""
        if self.settings.outputs is None or not history.blocks:
            return history
        with located("outputs"):
            return history.selected(self.settings.outputs)

    def remaining(self, history: History) -> float:
        """The budget that is left, in runs of the model itself."""
        spent = sum(len(block) * self.costs[block.level] for block in history.blocks)
        return self.settings.max_runs - spent

    def rng(self, purpose: str, step: int = 0) -> np.random.Generator:
        return generator(self.seed, f"{self.settings.method}/{purpose}", step)

    def terms(self) -> tuple[Term, ...]:
        """The indices asked for. `second` is a pair's interaction, `closed` its whole part."""
        names = [factor.name for factor in self.space.uncoupled.factors]
        return tuple(
            Term(kind, inputs)
            for kind in self.requested
            for inputs in combinations(names, 2 if kind in ("second", "closed") else 1)
        )

    def _is_surely_constant(self, history: History) -> bool:
        """By the rule of three, what these runs all missed is rarer than the tolerance."""
        enough = history.runs * self.settings.tolerance >= 3 and history.runs >= _FEWEST_FLAT_RUNS
        return enough and bool(history.succeeded.any()) and not varying_columns(history).any()

    def _is_hopeless(self, history: History) -> bool:
        if not (doubts := self._doubts(history)):
            return False
        if any(doubt.share >= 1 for doubt in doubts):
            return True
        widest = self._undoubted(history).indices.widest
        rest = (1 - _HOPELESS) * self.estimate(history).indices.widest
        return math.isfinite(widest) and widest <= max(self.settings.tolerance, rest)

    def _undoubted(self, history: History) -> Estimate:
        return history.memo((self, "undoubted"), lambda: self._estimate(history))

    def _doubts(self, history: History) -> list[Doubt]:
        """Those that no further run would lift."""
        return history.memo((self, "doubts"), lambda: self._find_doubts(history))

    def _find_doubts(self, history: History) -> list[Doubt]:
        if not _can_estimate(history):
            return []
        runs = self.model_runs(history)
        doubts = code_doubts(runs) if self.settings.check_codes else []
        if region := self.region(runs):
            doubts += region_doubts(self.space, runs, region, self.region_doubt(region))
        return doubts

    def _estimate(self, history: History) -> Estimate:
        if not history.blocks:
            return Estimate(Indices.empty())
        runs = self.model_runs(history)
        with single_threaded():
            estimate = self.compute(history) if _can_estimate(runs) else Estimate(Indices.empty())
        needed, tolerance = estimate.runs_needed, self.settings.tolerance
        if needed is None and tolerance > 0 and math.isfinite(widest := estimate.indices.widest):
            # Where `compute` makes no forecast, half-widths fall as the root of the runs.
            growth = (widest / tolerance) ** 2
            spent = self.settings.max_runs - self.remaining(history)
            needed = max(0, math.ceil(spent * (growth - 1)))
        warnings = (*self._warnings(runs), *estimate.warnings)
        return replace(estimate, warnings=warnings, runs_needed=needed, layout=history.layout)

    def _warnings(self, runs: History) -> list[str]:
        if all(block.succeeded.all() for block in runs.blocks):
            return constant_warnings(runs)
        region = self.region(runs)
        failures = describe_failures(self.space, runs.points, runs.succeeded, region)
        if not (region and (region.unmapped or self.region_doubt(region))):
            failures += " The indices describe only the part of the input space that ran."
        return [failures, *constant_warnings(runs)]


def _can_estimate(history: History) -> bool:
    return bool(history.blocks) and bool(varying_columns(history).any())
