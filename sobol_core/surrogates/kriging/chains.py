"""Draws of the hyperparameters by Hamiltonian Monte Carlo (Neal 2011), checked for convergence."""

import math
from dataclasses import dataclass

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.surrogates.kriging.likelihood import KernelPosterior

# The customary limit on R-hat, and number of chains (Gelman et al. 2013, chapter 11).
CONVERGED = 1.1
_CHAINS = 4
# Trajectories that tune the step; few will do, as the chains start from the Laplace approximation.
_WARM_UP = 15
# A chain's first length doubles at most three times: each leap is a Cholesky factorisation.
_FIRST_LENGTH = 30
_LONGEST = 8 * _FIRST_LENGTH
# Leaps in a trajectory are drawn from this range, so that no period brings a chain back.
_LEAPS = (3, 8)
# Near the optimum of 0.65 in many dimensions (Neal 2011).
_TARGET_ACCEPTANCE = 0.7
# The step, in the logarithms, of the differences that give the curvature.
_DIFFERENCE = 0.1


@dataclass(frozen=True, eq=False)
class Chains:
    """`positions` is (steps, chains, parameters), after the warm-up."""

    positions: Floats

    @property
    def r_hat(self) -> float:
        """sqrt(1 - 1 / n + between / within) over half chains of n, for the worst parameter."""
        half = len(self.positions) // 2
        halves = np.hstack([self.positions[:half], self.positions[-half:]])
        within = np.maximum(halves.var(axis=0, ddof=1).mean(axis=0), 1e-12)
        between = halves.mean(axis=0).var(axis=0, ddof=1)
        return float(np.sqrt(1 - 1 / half + between / within).max())

    def thinned(self, count: int) -> Floats:
        by_chain = np.concatenate(np.swapaxes(self.positions, 0, 1))
        return by_chain[((np.arange(count) + 0.5) * len(by_chain) / count).astype(int)]


def run_chains(posterior: KernelPosterior, mode: Floats, rng: np.random.Generator) -> Chains:
    """Chains from scattered starts, doubled in length until they agree or grow too long."""
    shape = _laplace_shape(posterior, mode)
    walkers = [_Walker(posterior, mode, shape, rng) for _ in range(_CHAINS)]
    steps: list[list[Floats]] = []
    while len(steps) < _FIRST_LENGTH or (
        len(steps) < _LONGEST and Chains(np.array(steps)).r_hat > CONVERGED
    ):
        for _ in range(len(steps) or _FIRST_LENGTH):
            for walker in walkers:
                walker.move()
            steps.append([np.clip(walker.position, *posterior.bounds.T) for walker in walkers])
    return Chains(np.array(steps))


def _laplace_shape(posterior: KernelPosterior, mode: Floats) -> Floats:
    """A root of the covariance at the mode, in no direction wider than the prior."""
    steps = _DIFFERENCE * np.eye(len(mode))
    gradients = [posterior.cost_and_gradient(mode + step)[1] for step in steps]
    curvature = (np.array(gradients) - posterior.cost_and_gradient(mode)[1]) / _DIFFERENCE
    scaled = (curvature + curvature.T) / 2 * np.outer(posterior.spread, posterior.spread)
    eigenvalues, vectors = np.linalg.eigh(scaled)
    return posterior.spread[:, None] * vectors / np.sqrt(np.maximum(eigenvalues, 1))


class _Walker:
    def __init__(
        self, posterior: KernelPosterior, mode: Floats, shape: Floats, rng: np.random.Generator
    ) -> None:
        self._posterior, self._shape, self._rng = posterior, shape, rng
        self.position = np.clip(mode + shape @ rng.standard_normal(len(mode)), *posterior.bounds.T)
        self._cost, self._gradient = self._evaluate(self.position)
        self._step = 0.7 * len(mode) ** -0.25
        for turn in range(_WARM_UP):
            self._step *= math.exp((self.move() - _TARGET_ACCEPTANCE) / math.sqrt(1 + turn))

    def move(self) -> float:
        """One trajectory. Returns the probability with which it was accepted."""
        momentum = self._rng.standard_normal(len(self.position))
        energy = self._cost + momentum @ momentum / 2
        position, cost, gradient = self.position, self._cost, self._gradient
        step = self._step * self._rng.uniform(0.5, 1.3)
        for _ in range(self._rng.integers(*_LEAPS)):
            momentum = momentum - step / 2 * gradient @ self._shape
            position = position + step * self._shape @ momentum
            cost, gradient = self._evaluate(position)
            momentum = momentum - step / 2 * gradient @ self._shape
        chance = math.exp(min(0.0, float(energy - cost - momentum @ momentum / 2)))
        if self._rng.random() < chance:
            self.position, self._cost, self._gradient = position, cost, gradient
        return chance

    def _evaluate(self, position: Floats) -> tuple[float, Floats]:
        """Past a bound only the prior goes on: a wall would stop most trajectories."""
        posterior = self._posterior
        inside = np.clip(position, *posterior.bounds.T)
        cost, gradient = posterior.cost_and_gradient(inside)
        prior, at_bound = ((x - posterior.centre) / posterior.spread for x in (position, inside))
        gradient = np.where(inside == position, gradient, prior / posterior.spread)
        return cost + float(prior @ prior - at_bound @ at_bound) / 2, gradient
