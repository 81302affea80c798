"""Co-kriging of a model and its cheaper stand-ins (Le Gratiet et al., section 5).

Every level runs the start of one Sobol' sequence, a cheaper level at least as much of it as a
more expensive one, so the designs are nested.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from sobol_core.arrays import Booleans, Floats, Integers, plain
from sobol_core.errors import InputError
from sobol_core.failures.description import describe_failures
from sobol_core.loop.history import Block, History, Stop
from sobol_core.loop.outputs import AGGREGATE, Layout
from sobol_core.results.indices import Estimate
from sobol_core.sensitivity.base import COST_ROUNDING
from sobol_core.sensitivity.rounding import varying_columns
from sobol_core.sensitivity.surrogate.parts.design import DesignProgress, runs_needed
from sobol_core.sensitivity.surrogate.parts.drawn_interval import (
    check_draws,
    drawn_interval,
    sampling_limit,
)
from sobol_core.sensitivity.surrogate.parts.fitted_runs import FittedRuns, UsableRuns
from sobol_core.sensitivity.surrogate.parts.interval import chosen_interval
from sobol_core.sensitivity.surrogate.parts.kriging import KrigingFitter, KrigingSettings
from sobol_core.sensitivity.surrogate.parts.method import LARGEST_FIT, Composition, SurrogateMethod
from sobol_core.sensitivity.surrogate.parts.question import Question
from sobol_core.sensitivity.surrogate.parts.state import DesignState
from sobol_core.surrogates.common.reduced import OutputBasis, reduce_outputs
from sobol_core.surrogates.kriging.basis import Hyperparameters
from sobol_core.surrogates.kriging.levels import FittedLevel, fit_level
from sobol_core.surrogates.validation.output_fit import OutputFit

# With fewer runs a level has nothing to fit.
_FEWEST_RUNS = 4
# By default the model's first design has two runs an input, within these limits.
_FIRST_RUNS = (16, 64)
# That of each cheaper level is up to this many times as large as the one before.
_FIRST_RATIO = 4
# The model's own runs are expensive, so they grow by short steps.
_GROWTH = 1.25
# Those of a cheaper level grow by longer ones, which saves fits.
_CHEAP_GROWTH = 1.6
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
        sizes = [_FEWEST_RUNS, *(self.first_runs or ()), LARGEST_FIT]
        if sizes != sorted(sizes):
            raise InputError(
                f"give sizes from {_FEWEST_RUNS} to {LARGEST_FIT}, the model's first and "
                "none smaller than the one before.",
                "first_runs",
            )
        return self


LevelRuns = FittedRuns[CokrigingSettings, FittedLevel]
LevelProgress = DesignProgress[CokrigingSettings, FittedLevel]


class Cokriging(SurrogateMethod[CokrigingSettings, FittedLevel]):
    """Its fitted runs are the model's own, and lead through `cheaper` to each other level's."""

    settings_class = CokrigingSettings
    # Each level's runs must lie among the next cheaper level's.
    reuses_runs = False
    fitter: "LevelFitter"

    def compose(self) -> Composition[CokrigingSettings, FittedLevel]:
        fitter = LevelFitter(self.question)
        check_draws(self.question)
        design = NestedDesign(self.question, _first_runs(self.question))
        return design, fitter, partial(chosen_interval, own=level_interval)

    def has_enough_runs(self, history: History) -> bool:
        """The cheaper levels' first designs come first: they are what the user asked for."""
        return all(_counts(self.question, history))

    def model_runs(self, history: History) -> History:
        """Only the model's own runs decide what is constant, and which region has no indices."""
        return history.memo((self, "model runs"), lambda: history.at_level(0))

    def fit_runs(self, history: History) -> LevelRuns:
        """From the cheapest level up, leaving out those that have nothing to fit."""
        question, model = self.question, self.model_runs(history)
        varying = varying_columns(model)
        levels = {0: model} | {
            level: own
            for level in range(1, len(self.costs))
            if (own := history.at_level(level)).blocks
            and own.succeeded.sum() >= _FEWEST_RUNS
            and varying_columns(own)[varying].any()
        }
        runs = {level: UsableRuns.of(question, own) for level, own in levels.items()}
        shared = _shared_bases([own.outputs for own in runs.values()], history.layout, varying)
        bases = dict(zip(levels, zip(*shared, strict=True), strict=True))
        ran = {level: self.part_that_ran(own) for level, own in levels.items()}
        # A cheaper level's many runs place the edge better, if it is the model's own edge too.
        for rule in filter(None, list(ran.values())[1:] if ran[0] else ()):
            if np.array_equal(rule.region.clear(model.points) > 0.5, model.succeeded):
                ran[0] = rule
        warm = DesignState.of(history.blocks[-1]).warm or {}

        def fit_from(level: int, *cheaper_levels: int) -> LevelRuns:
            cheaper = fit_from(*cheaper_levels) if cheaper_levels else None
            (points, outputs, position), fits = runs[level], []
            for number, basis in enumerate(bases[level]):
                targets, start = basis.scores(outputs), warm.get(f"{level}/{basis.key}")
                below = cheaper.fits[number].model if cheaper else None
                fit = self.fitter.fit(points, targets, start, position, below)
                tuned, wanted = self.fitter.tuned(fit), question.wanted
                fits.append(OutputFit(basis, fit, points, targets, wanted, tuned, ran[level]))
            own = levels[level]
            return FittedRuns(question, own, self.region(own), runs[level], fits, cheaper)

        return fit_from(*levels)

    def compute(self, history: History) -> Estimate:
        estimate, levels = super().compute(history), _by_level(self.fitted(history))
        counts = _counts(self.question, history)
        described = [
            {"level": level, "runs": count, "cost": count * self.costs[level]}
            | self._describe(level, levels.get(level))
            for level, count in enumerate(counts)
        ]
        warnings = [
            f"Level {level} is left out: too few of its runs succeeded, or they are all alike."
            for level, count in enumerate(counts)
            if count and level not in levels
        ]
        warnings += [
            f"On level {level}, {describe_failures(self.space, runs.points, runs.succeeded)}"
            for level, runs in enumerate(map(history.at_level, range(len(self.costs))))
            if level and runs.blocks and not runs.succeeded.all()
        ]
        return replace(
            estimate,
            warnings=(*estimate.warnings, *warnings),
            runs_needed=runs_needed(self.question, history, estimate.indices.widest),
            details={**estimate.details, "levels": plain(described)},
        )

    def _describe(self, level: int, fitted: LevelRuns | None) -> dict[str, object]:
        if fitted is None:
            return {}
        described: dict[str, object] = {"unexplained": fitted.unexplained}
        names = fitted.history.layout.columns
        if fitted.cheaper:
            # Several columns have a rho for each component, which would tell a user nothing.
            described["rho"] = {
                names[own.basis.columns[0]]: (own.model.rho * own.basis.scale / low.basis.scale)[0]
                for own, low in zip(fitted.fits, fitted.cheaper.fits, strict=True)
                if len(own.basis.columns) == 1
            }
        if level:
            varying = compress(names, varying_columns(fitted.history))
            shown = {*fitted.shown}.intersection(varying) | {AGGREGATE}
            records = self.interval(fitted).indices.records()
            described["indices"] = [row for row in records if row["output"] in shown]
        return described


class LevelFitter(KrigingFitter[CokrigingSettings, FittedLevel]):
    def fit(
        self,
        points: Floats,
        targets: Floats,
        warm_start: Any,
        places: Integers | None = None,
        cheaper: FittedLevel | None = None,
    ) -> FittedLevel:
        """`places` numbers the runs, alike on this level and on the `cheaper` one."""
        settings, scaled = self.question.settings, self.scaling.scale(points)
        return fit_level(
            self.scaling,
            scaled,
            targets,
            np.arange(len(points)) if places is None else places,
            cheaper,
            self.template(scaled),
            noise=settings.nugget,
            restricted=settings.likelihood == "reml",
            start=Hyperparameters.from_data(warm_start) if warm_start else None,
        )


@dataclass(frozen=True)
class NestedDesign:
    """`first_runs` on each level, and then more on the level that pays best."""

    question: Question[CokrigingSettings]
    first_runs: tuple[int, ...]

    def next_block(self, progress: LevelProgress) -> Block | Stop:
        counts, costs = _counts(self.question, progress.history), self.question.costs
        budget = progress.remaining + COST_ROUNDING
        if 0 in counts:
            level = counts.index(0)
            affordable = int(budget / costs[level])
            return self._block(progress, level, min(self.first_runs[level], affordable))
        if stop := sampling_limit(self.question.settings, progress.estimate):
            return stop
        for level in _by_gain(progress.fitted) if progress.fitted else [0]:
            growth = _CHEAP_GROWTH if level else _GROWTH
            # A level's new points are owed to every cheaper level that does not have them yet.
            for size in range(min(math.ceil(growth * counts[level]), LARGEST_FIT), 0, -1):
                owed = np.maximum(size - np.array(counts[level:]), 0)
                if owed[0] and owed @ costs[level:] <= budget:
                    cheapest = int(np.flatnonzero(owed)[-1])
                    return self._block(progress, level + cheapest, int(owed[cheapest]))
        if counts[0] < LARGEST_FIT:
            return Stop("budget")
        return Stop(
            "limit",
            f"Co-kriging learns from at most {LARGEST_FIT:,} runs of a level. "
            'Use method = "auto" or "saltelli" to go on.',
        )

    def _block(self, progress: LevelProgress, level: int, count: int) -> Block:
        state = DesignState()
        if progress.fitted:
            warm = {
                f"{number}/{fit.basis.key}": fit.model.warm_start
                for number, fitted in _by_level(progress.fitted).items()
                for fit in fitted.fits
            }
            state = DesignState(progress.estimate.indices.widest, warm)
        start = progress.history.at_level(level).runs
        unit = self.question.unit_points(start, start + count)
        return Block(self.question.space.from_unit(unit), state.stored(), level)


def level_interval(fitted: LevelRuns) -> Estimate:
    return drawn_interval(fitted, [[fit.model.realise] for fit in fitted.fits])


def _first_runs(question: Question[CokrigingSettings]) -> tuple[int, ...]:
    settings, costs = question.settings, question.costs
    if len(costs) < 2:
        raise InputError(
            '"cokriging" needs a cheaper model; add one under [[levels]], or use "gp".', "method"
        )
    sizes = settings.first_runs
    if sizes is None:
        # A few runs for each input; on each cheaper level more, as far as its cost allows.
        ratios = [1.0]
        for cost in costs[1:]:
            ratios.append(float(np.clip(0.5 / cost, ratios[-1], _FIRST_RATIO * ratios[-1])))
        wanted = np.clip(2 * question.space.dimension + 4, *_FIRST_RUNS)
        runs = max(min(wanted, int(settings.max_runs / np.dot(ratios, costs))), _FEWEST_RUNS)
        sizes = tuple(min(int(runs * ratio), LARGEST_FIT) for ratio in ratios)
    if len(sizes) != len(costs):
        raise InputError(f"give {len(costs)} sizes, one for each level.", "first_runs")
    if (cost := float(np.dot(sizes, costs))) > settings.max_runs + COST_ROUNDING:
        raise InputError(
            f"the first designs of {list(sizes)} runs cost as much as "
            f"{math.ceil(cost)} runs of the model; raise max_runs from {settings.max_runs}.",
            "max_runs",
        )
    return sizes


def _counts(question: Question[CokrigingSettings], history: History) -> list[int]:
    return [history.at_level(level).runs for level in range(len(question.costs))]


def _by_level(fitted: LevelRuns) -> dict[int, LevelRuns]:
    """These runs and those of each cheaper level that is fitted."""
    cheaper = _by_level(fitted.cheaper) if fitted.cheaper else {}
    return {fitted.history.blocks[0].level: fitted} | cheaper


def _by_gain(fitted: LevelRuns) -> list[int]:
    """The levels worth a run, first the one that narrows the intervals most for its cost.

    A squared width goes as the mean squared error over the model's own runs, and a level's
    part of that error is taken to fall as one over its runs.
    """
    succeeded, costs = fitted.history.succeeded, fitted.question.costs
    if not succeeded.all() and succeeded.sum() < _FEWEST_SUCCESSES:
        return [0]
    errors = max((fit.model.errors() for fit in fitted.fits), key=np.sum)
    shares = errors / max(errors.sum(), np.finfo(float).tiny)
    gains = {
        level: (share if level else share + 1) / (own.history.runs * costs[level])
        for (level, own), share in zip(_by_level(fitted).items(), shares, strict=True)
        if level == 0 or share > _NEGLIGIBLE_ERROR
    }
    return sorted(gains, key=lambda level: -gains[level])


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
