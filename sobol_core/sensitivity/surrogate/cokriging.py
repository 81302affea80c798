"""Co-kriging of a model and its cheaper stand-ins (Le Gratiet et al., section 5).

Every level runs the start of one Sobol' sequence, a cheaper level at least as much of it as a
dearer one, so the designs are nested.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, zip_longest
from typing import Any, Self, cast

import numpy as np
from pydantic import Field, model_validator

from sobol_core.arrays import Booleans, Floats, Integers, plain
from sobol_core.errors import InputError
from sobol_core.estimators.forecast import PowerLaw
from sobol_core.failures.description import describe_failures
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, History, Stop
from sobol_core.loop.outputs import AGGREGATE, Layout
from sobol_core.results.indices import Estimate, Indices
from sobol_core.sensitivity.base import MAX_RUNS
from sobol_core.sensitivity.rounding import varying_columns
from sobol_core.sensitivity.surrogate.parts.kriging import KrigingMethod, KrigingSettings
from sobol_core.surrogates.common.reduced import (
    OutputBasis,
    reduce_outputs,
)
from sobol_core.surrogates.kriging.basis import Hyperparameters
from sobol_core.surrogates.kriging.levels import Level, fit_level
from sobol_core.surrogates.kriging.realisations import Realisations
from sobol_core.surrogates.stored import ReducedSurrogate
from sobol_core.surrogates.validation.cross_validated import split_folds
from sobol_core.surrogates.validation.output_fit import OutputFit

MOST_RUNS_PER_LEVEL = 2000
_FEWEST_RUNS = 4
_ROUNDING = 1e-9
_FIRST_RUNS, _FIRST_RATIO = (16, 64), 4
_GROWTH, _CHEAP_GROWTH = 1.25, 1.6
# However cheap a level is, fitting more runs of it is not: it rests while its error is this small.
_NEGLIGIBLE_ERROR = 0.02
# When runs fail, too few may be left to test the fit, and no cheaper run makes up for that.
_FEWEST_SUCCESSES = 16


class CokrigingSettings(KrigingSettings):
    """The keys of `method = "cokriging"`. Its `max_runs` counts cost, in runs of the model."""

    first_runs: tuple[int, ...] | None = Field(
        None,
        description="The first design's size on each level, the model first, as in [20, 100].",
    )

    @model_validator(mode="after")
    def _check_first_runs(self) -> Self:
        sizes = [_FEWEST_RUNS, *(self.first_runs or ()), MOST_RUNS_PER_LEVEL]
        if sizes != sorted(sizes):
            raise InputError(
                f"give sizes from {_FEWEST_RUNS} to {MOST_RUNS_PER_LEVEL}, the model's first and "
                "none smaller than the one before.",
                "first_runs",
            )
        return self


@dataclass(frozen=True, eq=False)
class _LevelHistory(History):
    """One level's runs with its fits: what the code for a single level works on."""

    level: int = 0
    fits: Sequence[OutputFit] = ()


class Cokriging(KrigingMethod[CokrigingSettings]):
    settings_class = CokrigingSettings
    largest_fit = MOST_RUNS_PER_LEVEL

    def __init__(
        self,
        settings: CokrigingSettings,
        space: InputSpace,
        seed: int,
        costs: Sequence[float] = (1.0,),
    ) -> None:
        super().__init__(settings, space, seed, costs)
        if len(costs) < 2:
            raise InputError(
                '"cokriging" needs a cheaper model; add one under [[levels]], or use "gp".',
                "method",
            )
        if settings.first_runs is not None and len(settings.first_runs) != len(costs):
            raise InputError(f"give {len(costs)} sizes, one for each level.", "first_runs")
        self.first_runs = settings.first_runs or self._default_first_runs()
        if (cost := float(np.dot(self.first_runs, costs))) > settings.max_runs + _ROUNDING:
            raise InputError(
                f"the first designs of {list(self.first_runs)} runs cost as much as "
                f"{math.ceil(cost)} runs of the model; raise max_runs from {settings.max_runs}.",
                "max_runs",
            )

    def fit(
        self,
        points: Floats,
        targets: Floats,
        warm_start: Any,
        places: Integers | None = None,
        cheaper: Level | None = None,
    ) -> Level:
        scaled = self.scaling.scale(points)
        return fit_level(
            self.scaling,
            scaled,
            targets,
            np.arange(len(points)) if places is None else places,
            cheaper,
            self.template(scaled),
            noise=self.settings.nugget,
            restricted=self.settings.likelihood == "reml",
            start=Hyperparameters.from_data(warm_start) if warm_start else None,
        )

    def fits(self, history: History) -> list[OutputFit]:
        level = history if isinstance(history, _LevelHistory) else self._levels(history)[0]
        return list(level.fits)

    def realisations(
        self, history: History, number: int, rng: np.random.Generator
    ) -> list[Realisations]:
        level = cast(Level, self.fits(history)[number].fit)
        return [level.realise(self.settings.realisations, rng)]

    def has_enough_runs(self, history: History) -> bool:
        """The cheaper levels' first designs come first: they are what the user asked for."""
        return all(self._counts(history))

    def next_block(self, history: History) -> Block | Stop:
        counts, budget = self._counts(history), self.remaining(history) + _ROUNDING
        if 0 in counts:
            level = counts.index(0)
            affordable = int(budget / self.costs[level])
            return self._block(history, level, min(self.first_runs[level], affordable))
        if stop := self.sampling_limit(history):
            return stop
        for level in self._by_gain(history, counts):
            growth = _CHEAP_GROWTH if level else _GROWTH
            # A level's new points are owed to every cheaper level that does not have them yet.
            for size in range(min(math.ceil(growth * counts[level]), self.largest_fit), 0, -1):
                owed = np.maximum(size - np.array(counts[level:]), 0)
                if owed[0] and owed @ self.costs[level:] <= budget:
                    cheapest = int(np.flatnonzero(owed)[-1])
                    return self._block(history, level + cheapest, int(owed[cheapest]))
        if counts[0] < self.largest_fit:
            return Stop("budget")
        return Stop(
            "limit",
            f"Co-kriging learns from at most {self.largest_fit:,} runs of a level. "
            'Use method = "auto" or "saltelli" to go on.',
        )

    def compute(self, history: History) -> Estimate:
        if not (levels := self._levels(history)):
            return Estimate(Indices.empty())
        estimate, counts = super().compute(levels[0]), self._counts(history)
        described = [
            {"level": level, "runs": count, "cost": count * cost}
            for level, (count, cost) in enumerate(zip(counts, self.costs, strict=True))
        ]
        for level, cheaper in zip_longest(levels, levels[1:]):
            described[level.level] |= self._describe_level(level, cheaper)
        warnings = [
            f"Level {number} is left out: too few of its runs succeeded, or they are all alike."
            for number, count in enumerate(counts)
            if count and all(level.level != number for level in levels)
        ]
        warnings += [
            f"On level {level}, {describe_failures(self.space, runs.points, runs.succeeded)}"
            for level, runs in enumerate(map(history.at_level, range(len(self.costs))))
            if level and runs.blocks and not runs.succeeded.all()
        ]
        return replace(
            estimate,
            warnings=(*estimate.warnings, *warnings),
            runs_needed=self._cost_needed(history, estimate.indices.widest),
            details={**estimate.details, "levels": plain(described)},
        )

    def fit_surrogate(self, history: History) -> ReducedSurrogate | None:  # type: ignore[override]
        levels = self._levels(history)
        return super().fit_surrogate(levels[0]) if levels else None

    def diagnose(self, history: History) -> dict[str, Any]:
        levels = self._levels(history)
        return super().diagnose(levels[0]) if levels else {}

    def model_runs(self, history: History) -> History:
        """Only the model's own runs decide what is constant, and which region has no indices."""
        return history.memo((self, "model runs"), lambda: history.at_level(0))

    def _default_first_runs(self) -> tuple[int, ...]:
        """A few runs for each input; on each cheaper level more, as far as its cost allows."""
        ratios = [1.0]
        for cost in self.costs[1:]:
            ratios.append(float(np.clip(0.5 / cost, ratios[-1], _FIRST_RATIO * ratios[-1])))
        wanted = np.clip(2 * self.space.dimension + 4, *_FIRST_RUNS)
        affordable = int(self.settings.max_runs / np.dot(ratios, self.costs))
        runs = max(min(wanted, affordable), _FEWEST_RUNS)
        return tuple(min(int(runs * ratio), self.largest_fit) for ratio in ratios)

    def _counts(self, history: History) -> list[int]:
        return [history.at_level(level).runs for level in range(len(self.costs))]

    def _block(self, history: History, level: int, count: int) -> Block:
        state: dict[str, Any] = {}
        if history.blocks and (levels := self._levels(history)):
            state["widest"] = self.estimate(history).indices.widest
            state["warm"] = {
                _key(each.level, fit.basis): fit.fit.warm_start
                for each in levels
                for fit in each.fits
            }
        start = self._counts(history)[level]
        return Block(self.space.from_unit(self.unit_points(start, start + count)), state, level)

    def _by_gain(self, history: History, counts: list[int]) -> list[int]:
        """The levels worth a run, first the one that narrows the intervals most for its cost.

        A squared width goes as the mean squared error over the model's own runs, and a level's
        part of that error is taken to fall as one over its runs.
        """
        if not (levels := self._levels(history)):
            return [0]
        succeeded = levels[0].succeeded
        if not succeeded.all() and succeeded.sum() < _FEWEST_SUCCESSES:
            return [0]
        errors = max((cast(Level, fit.fit).errors() for fit in levels[0].fits), key=np.sum)
        shares = errors / max(errors.sum(), np.finfo(float).tiny)
        gains = {
            each.level: (share + (each.level == 0)) / (counts[each.level] * self.costs[each.level])
            for each, share in zip(levels, shares, strict=True)
            if each.level == 0 or share > _NEGLIGIBLE_ERROR
        }
        return sorted(gains, key=lambda level: -gains[level])

    def _levels(self, history: History) -> list[_LevelHistory]:
        """The levels that have something to fit, the model first; none if the model has not."""
        return history.memo((self, "levels"), lambda: self._fit_levels(history))

    def _fit_levels(self, history: History) -> list[_LevelHistory]:
        histories = {level: history.at_level(level) for level in range(len(self.costs))}
        if not (varying := varying_columns(histories[0])).any():
            return []
        runs = {
            level: self.runs(own)
            for level, own in histories.items()
            if level == 0
            or (
                own.blocks
                and own.succeeded.sum() >= _FEWEST_RUNS
                and varying_columns(own)[varying].any()
            )
        }
        warm = history.blocks[-1].state.get("warm", {})
        ran = {level: self.part_that_ran(histories[level]) for level in runs}
        # A cheaper level's many runs place the edge better, if it is the model's own edge too.
        model = histories[0]
        for rule in filter(None, list(ran.values())[1:] if ran[0] else ()):
            if np.array_equal(rule.region.clear(model.points) > 0.5, model.succeeded):
                ran[0] = rule
        fits: dict[int, list[OutputFit]] = {level: [] for level in runs}
        for bases in _shared_bases([own.outputs for own in runs.values()], history.layout, varying):
            fit = None
            for (level, own), basis in reversed(list(zip(runs.items(), bases, strict=True))):
                targets, folds = basis.scores(own.outputs), split_folds(np.arange(len(own.points)))
                fit = self.fit(own.points, targets, warm.get(_key(level, basis)), own.position, fit)
                fits[level].append(
                    OutputFit(
                        basis,
                        fit,
                        own.points,
                        targets,
                        folds,
                        self.wanted,
                        self.tuned(fit),
                        ran[level],
                    )
                )
        return [_LevelHistory(histories[k].blocks, history.layout, k, fits[k]) for k in runs]

    def _describe_level(
        self, level: _LevelHistory, cheaper: _LevelHistory | None
    ) -> dict[str, Any]:
        described: dict[str, Any] = {"unexplained": self.unexplained(level)}
        names = level.layout.columns
        if cheaper:
            # Several columns have a rho for each component, which would tell a user nothing.
            described["rho"] = {
                names[own.basis.columns[0]]: (
                    cast(Level, own.fit).rho * own.basis.scale / below.basis.scale
                ).item()
                for own, below in zip(level.fits, cheaper.fits, strict=True)
                if len(own.basis.columns) == 1
            }
        if level.level:
            varying = compress(names, varying_columns(level))
            shown = {*self.shown(level)}.intersection(varying) | {AGGREGATE}
            records = self.intervals(level).records()
            described["indices"] = [row for row in records if row["output"] in shown]
        return described

    def _cost_needed(self, history: History, widest: float) -> int | None:
        """The forecast, in the budget's own unit."""
        if self.settings.tolerance == 0 or not math.isfinite(widest):
            return None
        spent = np.cumsum([len(block) * self.costs[block.level] for block in history.blocks])
        # A block holds the width that was reached before it.
        widths = [block.state.get("widest") for block in history.blocks[1:]] + [max(widest, 1e-12)]
        steps = [(cost, width) for cost, width in zip(spent, widths, strict=True) if width]
        target = PowerLaw.through(steps[len(self.costs) - 1 :] or steps[-1:])
        return max(
            0, math.ceil(min(target.runs_for(self.settings.tolerance), MAX_RUNS) - spent[-1])
        )


def _shared_bases(
    outputs: list[Floats], layout: Layout, varying: Booleans
) -> list[list[OutputBasis]]:
    """For each fit, every level's basis: the same components, of that level's own deviations."""
    columns = np.arange(len(varying))
    own = [OutputBasis.of(values, columns) for values in outputs]
    standard = [basis.standardise(values) for basis, values in zip(own, outputs, strict=True)]
    return [
        [
            replace(
                shared,
                mean=each.mean[shared.columns],
                scale=each.scale[shared.columns] * shared.scale,
            )
            for each in own
        ]
        for shared in reduce_outputs(np.concatenate(standard), layout, varying)
    ]


def _key(level: int, basis: OutputBasis) -> str:
    return f"{level}/{basis.columns[0]}-{basis.columns[-1]}"
