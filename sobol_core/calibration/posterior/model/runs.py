"""Every run that a posterior learns from: those that it began with, and its own."""

from functools import cached_property

import numpy as np

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.calibration.posterior.model.likelihood import Likelihood
from sobol_core.calibration.posterior.model.prior import Prior
from sobol_core.calibration.problem.thinning import thinned
from sobol_core.loop.history import EvaluatedBlock, History
from sobol_core.surrogates.kriging.basis import row_blocks

# A fit's cost grows with the cube of its runs. It keeps this many for each input, within limits.
_RUNS_PER_INPUT, _KEPT_LIMITS = 24, (400, 1200)
# Of too many runs it keeps these shares: the best, the latest, and an even pick of the others.
_BEST_SHARE, _LATEST_SHARE = 0.5, 0.25
# Residuals are formed for this many numbers at a time, since stored runs may be very many.
_NUMBERS_AT_ONCE = 2_000_000


class PosteriorRuns:
    """The runs of a `history` that is laid out for the observations, in its order."""

    def __init__(self, history: History, prior: Prior, likelihood: Likelihood) -> None:
        self.history, self.prior, self.likelihood = history, prior, likelihood
        blocks = history.blocks
        self.scores = np.concatenate([self._scores(block) for block in blocks])
        self.log_likelihoods = np.concatenate([self._log_likelihoods(block) for block in blocks])
        self.succeeded: Booleans = np.isfinite(self.log_likelihoods)
        self.log_densities = self.log_likelihoods - (self.scores**2).sum(axis=1) / 2
        # A run from before the constraints still teaches the emulator.
        self.log_densities[~prior.allows(self.scores)] = -np.inf

    @classmethod
    def of(cls, history: History, prior: Prior, likelihood: Likelihood) -> "PosteriorRuns":
        """Under `likelihood`, as far as the run that fits best allows."""
        runs = cls(history, prior, likelihood)
        if not runs.succeeded.any():
            return runs
        best = history.taken(np.array([runs.log_likelihoods.argmax()])).outputs
        relaxed = likelihood.relaxed_for(likelihood.residuals(best)[0])
        return runs if relaxed is likelihood else cls(history, prior, relaxed)

    @cached_property
    def kept(self) -> Integers:
        """The distinct successes that the emulator is fitted to, the most probable first."""
        most = int(np.clip(_RUNS_PER_INPUT * self.prior.dimension, *_KEPT_LIMITS))
        return self.thinned(self.succeeded, most)

    def thinned(self, among: Booleans, most: int) -> Integers:
        rows = np.flatnonzero(among)
        rows = rows[np.sort(np.unique(self.scores[rows], axis=0, return_index=True)[1])]
        ranked = rows[np.argsort(-self.log_densities[rows], kind="stable")]
        best, latest = ranked[: int(_BEST_SHARE * most)], rows[-int(_LATEST_SHARE * most) :]
        return thinned(ranked, np.append(best, latest), most)

    @cached_property
    def residuals(self) -> Floats:
        """Of the kept runs."""
        return self.likelihood.residuals(self.history.taken(self.kept).outputs)

    def has_design(self, size: int) -> bool:
        """Whether so many successes differ in each input. A search may have held one fixed."""
        scores = self.scores[self.succeeded]
        needed = np.where(self.prior.is_continuous, size, 2)
        distinct = np.array([len(np.unique(column)) for column in scores.T])
        # A discrete input may have one value that is likely, or that runs.
        is_varied = (distinct >= needed) | (~self.prior.is_continuous & (len(scores) > 4 * size))
        return len(scores) >= size and bool(is_varied.all())

    def _scores(self, block: EvaluatedBlock) -> Floats:
        return block.memo(self.prior, lambda: self.prior.scores(block.points))

    def _log_likelihoods(self, block: EvaluatedBlock) -> Floats:
        def compute() -> Floats:
            parts = row_blocks(len(block), block.outputs.shape[1], _NUMBERS_AT_ONCE)
            residuals = (self.likelihood.residuals(block.outputs[rows]) for rows in parts)
            return np.concatenate([self.likelihood.log_likelihood(each) for each in residuals])

        return block.memo(self.likelihood, compute)
