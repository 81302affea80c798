"""What the surrogate methods share: the design, the reduced basis and the interval."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import special

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.designs.nested import design_points
from sobol_core.designs.sobol import sobol_points
from sobol_core.estimators.forecast import PowerLaw
from sobol_core.failures.region import FailingRegion
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, History, Stop, generator
from sobol_core.loop.outputs import AGGREGATE
from sobol_core.results.indices import Estimate, Indices
from sobol_core.sensitivity.base import (
    MAX_RUNS,
    SensitivityMethod,
    SensitivitySettings,
)
from sobol_core.sensitivity.rounding import varying_columns
from sobol_core.surrogates.common.coordinates import Coordinates
from sobol_core.surrogates.common.fitted import Fitted
from sobol_core.surrogates.common.parts import TermParts
from sobol_core.surrogates.common.reduced import OutputBasis, reduce_outputs
from sobol_core.surrogates.stored import ReducedSurrogate
from sobol_core.surrogates.validation.cross_validated import (
    Bounds,
    Evidence,
    HeldOut,
    cross_validated_bounds,
    split_folds,
    tail_stretch,
)
from sobol_core.surrogates.validation.diagnostics import main_effects, shown_columns, validation
from sobol_core.surrogates.validation.failure_margin import LostEnds, Witnesses, failure_margins
from sobol_core.surrogates.validation.output_fit import OutputFit
from sobol_core.surrogates.validation.restricted import PartThatRan

FIRST_RUNS = 32
_LEAST_GROWTH, _MOST_GROWTH = 1.125, 1.6
_POOR_SHARE, _HEAVY_STRETCH = 0.3, 5.0
_TAIL_POINTS = 2048
# Bounds on memory: the held-out runs, and their number times that of the parts.
_MOST_JUDGES, _MOST_EFFECTS = 32_768, 20_000_000


class SurrogateSettings(SensitivitySettings):
    """The keys that every surrogate method takes."""


S = TypeVar("S", bound=SurrogateSettings)


class Runs(NamedTuple):
    """The runs that succeeded. `points` are in independent coordinates; `random` marks those
    drawn from the input distribution, and `position` is each run's place among all runs."""

    points: Floats
    outputs: Floats
    random: Booleans
    position: Integers


class SurrogateMethod(SensitivityMethod[S]):
    """A method writes `fit`. It may also choose its own points, and its own interval."""

    group_kinds = ("plain", "ordered", "correlated")
    # Later runs do not train the surrogate. They still test it, which narrows the intervals.
    largest_fit: int = 2000
    # Each is held for every run that tests the surrogate, which makes 800 MB.
    most_pairs = 50_000

    @abstractmethod
    def fit(self, points: Floats, targets: Floats, warm_start: Any) -> Fitted:
        """Fit `targets` (n, q) at `points` of `independent`. `warm_start` may be None."""

    def tuned(self, fit: Any) -> int:
        """How many parameters `fit.without` keeps as all the runs chose them."""
        return 0

    def next_points(self, history: History, count: int) -> Floats | None:
        """Physical points of the method's own choice, or None to go on with the Sobol' design."""
        return None

    def bounds(self, samples: Floats, estimate: Floats) -> tuple[Floats, Floats]:
        """The interval of `estimate` (outputs, terms) from its draws (B, outputs, terms)."""
        tail = (1 - self.settings.confidence) / 2
        low, high = np.quantile(samples, [tail, 1 - tail], axis=0)
        return low, high

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.space)

    @property
    def independent(self) -> InputSpace:
        return self.coordinates.independent

    @cached_property
    def wanted(self) -> TermParts:
        return TermParts(self.space, self.terms())

    @property
    def most_runs(self) -> int:
        """The runs that can train or test the surrogate."""
        return max(self.largest_fit, min(_MOST_JUDGES, _MOST_EFFECTS // len(self.wanted.parts)))

    def next_block(self, history: History) -> Block | Stop:
        if self.remaining(history) < 1:
            return Stop("budget")
        if history.runs >= self.most_runs or self.is_exhausted(history):
            return Stop(
                "limit",
                f"The surrogate learns from at most {self.largest_fit:,} runs, and more tests of "
                'it would not reach the tolerance. Use method = "auto" or "saltelli" to go on.',
            )
        return self.design_block(history)

    def design_block(self, history: History) -> Block:
        count = int(min(self.next_size(history) - history.runs, self.remaining(history)))
        state: dict[str, Any] = {}
        if history.blocks and self.estimate(history).indices.outputs:
            state["widest"] = self.estimate(history).indices.widest
            if history.runs < self.largest_fit:
                state["warm"] = {_key(f.basis): f.fit.warm_start for f in self.fits(history)}
            if (points := self.next_points(history, count)) is not None:
                return Block(points, state | {"adaptive": True})
        start = sum(len(block) for block in history.blocks if not block.state.get("adaptive"))
        return Block(self.space.from_unit(self.unit_points(start, start + count)), state)

    def unit_points(self, start: int, stop: int, sample: int = 0) -> Floats:
        """The same for every surrogate method, so that a change of method repeats no run."""

        def stream(purpose: str, step: int) -> np.random.Generator:
            return generator(self.seed, f"auto/{purpose}", step)

        return design_points(stream, self.space.dimension, start, stop, sample)

    def runs(self, history: History) -> Runs:
        def gather() -> Runs:
            points = [
                self.coordinates.encode(block.points, self.rng("cells", step))
                for step, block in enumerate(history.blocks)
            ]
            random = [np.full(len(b), not b.state.get("adaptive")) for b in history.blocks]
            kept = np.flatnonzero(history.succeeded[: self.most_runs])
            outputs = history.outputs[kept]
            return Runs(np.concatenate(points)[kept], outputs, np.concatenate(random)[kept], kept)

        return history.memo((self, "runs"), gather)

    def region_doubt(self, region: FailingRegion) -> str:
        cannot = region.exists and "shapley" in self.requested
        return "Runs fail in a region, which Shapley effects do not allow for" * cannot

    def part_that_ran(self, history: History) -> PartThatRan | None:
        """None where the closed forms serve, since there is no region to allow for."""
        region = self.region(history)
        if region and region.exists and not self.region_doubt(region):
            return PartThatRan(self.coordinates, region, 0)
        return None

    def fits(self, history: History) -> list[OutputFit]:
        ends = np.cumsum([len(block) for block in history.blocks])
        last = history.blocks[min(int(np.searchsorted(ends, self.largest_fit)), history.step - 1)]
        varying = varying_columns(history)

        def fit_all() -> list[OutputFit]:
            runs = self.runs(history)
            size = np.count_nonzero(runs.position < self.largest_fit)
            points, outputs = runs.points[:size], runs.outputs[:size]
            folds, fits = split_folds(np.flatnonzero(runs.random[:size])), []
            for basis in reduce_outputs(outputs, history.layout, varying):
                targets = basis.scores(outputs)
                fit = self.fit(points, targets, last.state.get("warm", {}).get(_key(basis)))
                fits.append(
                    OutputFit(basis, fit, points, targets, folds, self.wanted, self.tuned(fit))
                )
            return fits

        # Only the final fit is kept with its block: kept at every step, fits would fill the memory.
        keeper = last if history.runs >= self.largest_fit else history
        fits = keeper.memo((self, "fits", varying.tobytes()), fit_all)
        if ran := history.memo((self, "ran"), lambda: self.part_that_ran(history)):
            return history.memo((self, "restricted"), lambda: [replace(f, ran=ran) for f in fits])
        return fits

    def versions(self, history: History) -> Integers:
        """For each run, the number of the fits' version that did not see it."""
        folds = self.fits(history)[0].folds
        versions = np.full(len(self.runs(history).position), len(folds))
        for number, rows in enumerate(folds):
            versions[rows] = number
        return versions

    def held_out(self, history: History) -> list[HeldOut]:
        def judge() -> list[HeldOut]:
            points, outputs, random, _ = self.runs(history)
            judges = points[random], outputs[random], self.versions(history)[random]
            return [fit.held_out(*judges) for fit in self.fits(history)]

        return history.memo((self, "held out"), judge)

    def compute(self, history: History) -> Estimate:
        indices = self.intervals(history)
        under, over = self.failure_margins(history)
        low, high = np.clip([indices.low - under, indices.high + over], 0, 1)
        indices = replace(indices, low=low, high=high)
        shares = self.unexplained(history)
        needed = None
        if self.settings.tolerance > 0 and math.isfinite(indices.widest):
            target = self.trend(history, indices.widest).runs_for(self.settings.tolerance)
            needed = max(0, math.ceil(min(target, MAX_RUNS)) - history.runs)
        details = {"q2": self._q2(history), "unexplained": shares}
        warnings = [
            f"The surrogate leaves {share:.0%} of the variance of {name!r} unexplained, so it is "
            "too poor to conclude from: trust the intervals only. The cause may be too few runs, "
            "jumps, noise or a missing input."
            for name, share in sorted(shares.items(), key=lambda item: -item[1])[:3]
            if share > _POOR_SHARE
        ]
        if (stretch := self.stretch(history)).max() > _HEAVY_STRETCH:
            warnings.append(
                f"Much of the variance of {self.labels(history)[stretch.argmax()]!r} seems to lie "
                "in a tail that no run has reached, which makes its intervals wide. If it is "
                "positive, its logarithm may be easier to analyse."
            )
        return Estimate(indices, tuple(warnings), needed, details)

    def intervals(self, history: History) -> Indices:
        fits, bounds = self.fits(history), self.cross_validated(history)
        # Indices are shares of the model's variance, of which the fit holds R2. Q2 would count the
        # overfit twice: that is already part of the fit's own variance.
        held = self.with_aggregate(history, [self.r2(history, fit).clip(0) for fit in fits])
        estimate = self.shares(history, [fit.covariances for fit in fits]) * held[:, None]
        return self.indices(history, estimate, bounds.low, bounds.high)

    def failure_margins(self, history: History) -> Floats:
        """How far (2, labels, terms) failed runs move each interval's ends out."""
        fits, region = self.fits(history), self.region(history)
        if region is None:
            return np.zeros((2, 1, 1))
        runs, confidence = slice(self.most_runs), self.settings.confidence
        witnesses = Witnesses.of(region, history.points[runs], history.succeeded[runs])
        if not witnesses.rows.any():
            return np.zeros((2, 1, 1))
        points = self.coordinates.encode(history.points[runs][witnesses.rows])
        margins = failure_margins(self._influence(history, points), witnesses, confidence)
        lost = LostEnds.of(points, witnesses.stray, self.runs(history).points)
        if len(lost.points):
            influence = self._influence(history, np.concatenate(list(lost.points)))
            margins = np.maximum(margins, lost.margins(influence, witnesses.successes))
        if fits[0].ran:
            by_rule = self.shares(history, [fit.rule_covariances for fit in fits])
            quantile = special.stdtrit(len(by_rule) - 1, (1 + confidence) / 2)
            error = quantile * by_rule.std(axis=0, ddof=1) / math.sqrt(len(by_rule))
            margins = np.hypot(margins, error)
        return margins

    def _influence(self, history: History, points: Floats) -> Floats:
        """The indices' influence function at `points`: (n, labels, terms)."""
        fits = self.fits(history)
        added = self._with_sum(history, [fit.influence(points) for fit in fits])
        variances = self._with_sum(history, [f.basis.variances(f.covariances) for f in fits])
        whole = np.maximum(variances[:1], 1e-100)
        return ((added[:, 1:] - variances[1:] / whole * added[:, :1]) / whole).swapaxes(1, 2)

    def _with_sum(self, history: History, by_fit: Sequence[Floats]) -> Floats:
        """The fitted columns' variances (..., m) side by side, and then the aggregate's."""
        variances = np.concatenate(by_fit, axis=-1)
        if len(history.layout.columns) == 1:
            return variances
        together = variances @ np.concatenate(self.weights(history))[:, None]
        return np.concatenate([variances, together], axis=-1)

    def r2(self, history: History, fit: OutputFit) -> Floats:
        observed = fit.basis.standardise(self.runs(history).outputs[: len(fit.points)])
        return 1 - np.mean((observed - fit.fit.predict(fit.points) @ fit.basis.loadings) ** 2, 0)

    def shares(self, history: History, covariances: Sequence[Floats]) -> Floats:
        """The fits' own indices (..., outputs, terms), from each one's (..., 1 + terms, q, q)."""
        pairs = zip(self.fits(history), covariances, strict=True)
        variances = self._with_sum(history, [fit.basis.variances(part) for fit, part in pairs])
        shares = variances[..., 1:, :] / np.maximum(variances[..., :1, :], 1e-300)
        return np.clip(np.swapaxes(shares, -1, -2), 0, 1)

    def cross_validated(self, history: History) -> Bounds:
        def bound() -> Bounds:
            confidence, stretch = self.settings.confidence, self.stretch(history)
            bounds, done = [], 0
            together: Evidence | None = None
            for held, weights in zip(self.held_out(history), self.weights(history), strict=True):
                own, done = stretch[done : done + len(weights)], done + len(weights)
                for chosen, evidence in held.evidence():
                    bounds.append(cross_validated_bounds(evidence, own[chosen], confidence))
                    summed = evidence.weighted(weights[chosen])
                    together = together + summed if together else summed
            if together and len(history.layout.columns) > 1:
                bounds.append(cross_validated_bounds(together, stretch[-1:], confidence))
            return Bounds.joined(bounds)

        return history.memo((self, "bounds"), bound)

    def stretch(self, history: History) -> Floats:
        """For each of `labels`, the factor on its margins for tails that no run has reached."""

        def compare() -> Floats:
            unit = sobol_points(self.rng("tails"), self.space.dimension, 0, _TAIL_POINTS)
            ran = self.fits(history)[0].ran
            points = ran.sample(_TAIL_POINTS) if ran else self.independent.from_unit(unit)
            stretches = [
                tail_stretch(fit.fit.predict(points) @ fit.basis.loadings, held.observed)
                for fit, held in zip(self.fits(history), self.held_out(history), strict=True)
            ]
            return self.with_aggregate(history, stretches)

        return history.memo((self, "stretch"), compare)

    def with_aggregate(self, history: History, by_fit: Sequence[Floats]) -> Floats:
        """A figure for each of `labels`, the aggregate's being the columns' weighted mean."""
        figures = np.concatenate(by_fit)
        if len(history.layout.columns) == 1:
            return figures
        return np.r_[figures, np.average(figures, weights=np.concatenate(self.weights(history)))]

    def weights(self, history: History) -> list[Floats]:
        """For each fit, what its standardised columns count for in the aggregate."""
        scales = [fit.basis.scale for fit in self.fits(history)]
        largest = max(scale.max() for scale in scales)
        return [(scale / largest) ** (0 if self.settings.scale_outputs else 2) for scale in scales]

    def labels(self, history: History) -> tuple[str, ...]:
        """The fitted columns, and the aggregate if there is one."""
        names = history.layout.columns
        fitted = [names[column] for fit in self.fits(history) for column in fit.basis.columns]
        return (*fitted, AGGREGATE) if len(names) > 1 else tuple(fitted)

    def indices(self, history: History, estimate: Floats, low: Floats, high: Floats) -> Indices:
        """Figures in the order of `labels`, each interval stretched to hold its estimate."""
        low, high = np.minimum(low, estimate), np.maximum(high, estimate)
        return Indices(self.labels(history), self.wanted.terms, estimate, low, high)

    def unexplained(self, history: History) -> dict[str, float]:
        return self.by_output(history, self.cross_validated(history).unexplained)

    def by_output(self, history: History, shares: Floats) -> dict[str, float]:
        """Shares of the fitted columns' variances, as shares of each output's."""
        bases = [fit.basis for fit in self.fits(history)]
        columns = np.concatenate([basis.columns for basis in bases])
        scales = np.concatenate([basis.scale for basis in bases])
        found = {}
        for name, part in history.layout.slices.items():
            if (inside := np.flatnonzero((part.start <= columns) & (columns < part.stop))).size:
                weights = (scales[inside] / scales[inside].max()) ** 2
                found[name] = float(np.average(shares[inside], weights=weights))
        return found

    def trend(self, history: History, widest: float) -> PowerLaw:
        starts = np.cumsum([0, *map(len, history.blocks[:-1])]).tolist()
        steps = [(n, b.state.get("widest")) for n, b in zip(starts, history.blocks, strict=True)]
        known = [(runs, width) for runs, width in steps if width]
        return PowerLaw.through([*known, (history.runs, max(widest, 1e-12))])

    def width_at(self, history: History, runs: float) -> float:
        """The forecast half-width, allowing for the runs that will only test the last fit."""
        widest = self.estimate(history).indices.widest
        trained = max(history.runs, min(runs, self.largest_fit))
        width = self.trend(history, widest).width_at(trained)
        floor = min(self.cross_validated(history).unexplained.max() / 2, widest) * width / widest
        return floor + (width - floor) * math.sqrt(trained / min(runs, self.most_runs))

    def fit_surrogate(self, history: History) -> ReducedSurrogate:
        fits = [(fit.basis, fit.fit) for fit in self.fits(history)]
        constant = self.runs(history).outputs[0]
        return ReducedSurrogate(self.settings.method, self.coordinates, constant, fits)

    def diagnose(self, history: History) -> dict[str, Any]:
        fits, layout = self.fits(history), history.layout
        shown = shown_columns([fit.basis for fit in fits], layout)
        curves = [main_effects(fit, self.space, layout, shown) for fit in fits]
        checks = [validation(held, layout, shown) for held in self.held_out(history)]
        return {"main_effects": reduce(add, curves), "validation": reduce(add, checks)}

    def _q2(self, history: History) -> dict[str, float]:
        return self.by_output(history, np.concatenate([h.q2 for h in self.held_out(history)]))

    def next_size(self, history: History) -> int:
        """Aim at the forecast, in steps short enough that a sudden gain wastes few runs."""
        if not history.blocks:
            return FIRST_RUNS
        needed = self.estimate(history).runs_needed
        growth = 2.0 if needed is None else min(1 + 0.75 * needed / history.runs, _MOST_GROWTH)
        size = 8 * math.ceil(history.runs * max(growth, _LEAST_GROWTH) / 8)
        return min(size, self.largest_fit if history.runs < self.largest_fit else self.most_runs)

    def is_exhausted(self, history: History) -> bool:
        """Whether the fit is final, and what it leaves unexplained is most of the width."""
        if history.runs < self.largest_fit or not self.estimate(history).indices.outputs:
            return False
        floor = self.cross_validated(history).unexplained.max() / 2
        widest = self.estimate(history).indices.widest
        return 0 < self.settings.tolerance < floor and widest < 1.5 * floor


def _key(basis: OutputBasis) -> str:
    return f"{basis.columns[0]}-{basis.columns[-1]}"
