"""Draws from an emulated posterior: roughly, to choose the next runs, or well, for the answer."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from sobol_core.arrays import Floats, standard_scores
from sobol_core.calibration.posterior.model.peaks import Peaks, jacobians
from sobol_core.calibration.posterior.model.target import Target
from sobol_core.calibration.posterior.sampling.hamiltonian import Chains
from sobol_core.calibration.posterior.sampling.mixture import Mixture
from sobol_core.calibration.posterior.sampling.ridge import ridge_move
from sobol_core.calibration.posterior.sampling.tempering import Sampler
from sobol_core.calibration.posterior.settings import DRAWS

# Up to this many inputs particles are tempered. Beyond it they collapse, and chains take over.
MOST_TEMPERED = 16
# Climbs start from the best few runs, and then from others of all ranks. Chains need only the few.
_BEST_STARTS, _OTHER_STARTS = 6, 34
# Moves along a ridge, after tempering and in each stage of settling.
_RIDGE_MOVES = 4
# Particles on the way from the prior, which only has to find where the mass is, and after it.
_SCOUTS, _PARTICLES = 500, 1000
# The peaks' share of the start, and the width and share of that start's wider copy.
_PEAK_SHARE, _WIDER, _WIDER_SHARE = 0.5, 1.5, 0.3
# Particles move in stages of this many rounds, until they have settled or the stages run out.
_ROUNDS, _STAGES = 2, 15
# Settled draws keep less than this correlation with the first, and their spreads no longer grow.
_MEMORY, _GROWTH = 0.3, 1.06
# Chains, and the trajectories of each that are thrown away after each choice of the metric.
_CHAINS, _BURN_IN = 100, 4
# The metric is the mean curvature at this many of them.
_CURVATURES = 12
# Chains have settled when those of each agree with the others' this well (Gelman and Rubin, 1992).
_POTENTIAL_SCALE_REDUCTION = 1.25


@dataclass(frozen=True, eq=False)
class Draws:
    """Equally weighted `scores` of the `target` as it was sampled.

    `wider` are populations between the prior and the posterior, from which to explore, and
    `leads` are peaks that may be other modes.
    """

    target: Target
    scores: Floats
    wider: list[Floats]
    leads: Floats
    has_settled: bool = False


def rough_draws(target: Target, starts: Floats, rng: np.random.Generator) -> Draws:
    """`starts` are the scores of runs, the most probable first."""
    if not len(starts := starts[target.prior.allows(starts)]):
        starts = target.prior.design(lambda: 0, 0, _BEST_STARTS)
    dimension, (best, others) = target.prior.dimension, np.split(starts, [_BEST_STARTS])
    if dimension > MOST_TEMPERED:
        return _by_chains(target, best, rng)
    found = Peaks.find(target, np.vstack([best, _spread_out(others, best, _OTHER_STARTS)]))
    peaks = found.mixture()
    scouting = Sampler(target.log_likelihood, Mixture.standard(dimension), rng, effort=0.5)
    populations = [population.scores for population in scouting.tempered(_SCOUTS)]
    populations[0] = populations[0][target.prior.allows(populations[0])]
    even = replace(peaks, weights=(peaks.weights + 1 / len(peaks.weights)) / 2)
    start = Mixture.fit(populations[-1], rng).joined(even, _PEAK_SHARE)
    start = start.joined(start.widened(_WIDER), _WIDER_SHARE)
    sampler = Sampler(target.log_likelihood, start, rng)
    scores = _along_ridges(target, sampler.tempered(_PARTICLES)[-1].scores, rng)
    scores = sampler.moved(sampler.at_posterior(scores)).scores
    return Draws(target, scores, populations[1:-1] or populations[:1], found.leads())


def settled_draws(rough: Draws, rng: np.random.Generator) -> Draws:
    """`DRAWS` of them, in random order."""
    is_tempered = rough.target.prior.dimension <= MOST_TEMPERED
    scores, has_settled = (_settled_particles if is_tempered else _settled_chains)(rough, rng)
    return replace(rough, scores=rng.permutation(scores), has_settled=has_settled)


def _settled_particles(rough: Draws, rng: np.random.Generator) -> tuple[Floats, bool]:
    first = np.repeat(rough.scores, DRAWS // len(rough.scores), axis=0)
    sampler = Sampler(rough.target.log_likelihood, Mixture.standard(first.shape[1]), rng)
    population = sampler.at_posterior(first)
    for _ in range(_STAGES):
        before = population.scores
        population = sampler.at_posterior(_along_ridges(rough.target, before, rng))
        for _ in range(_ROUNDS):
            population = sampler.moved(population)
        memory = (standard_scores(first) * standard_scores(population.scores)).mean(axis=0)
        is_steady = population.scores.std(axis=0) < _GROWTH * before.std(axis=0)
        if memory.max() < _MEMORY and is_steady.all():
            return population.scores, True
    return population.scores, False


def _along_ridges(target: Target, scores: Floats, rng: np.random.Generator) -> Floats:
    for _ in range(_RIDGE_MOVES):
        slopes = jacobians(target, scores[[rng.integers(len(scores))]])[0]
        scores = ridge_move(target.log_likelihood, target.means, slopes, scores, rng)
    return scores


def _spread_out(points: Floats, taken: Floats, most: int) -> Floats:
    """Each is the farthest from those before it."""
    distances, rows = cdist(points, taken).min(axis=1), []
    for _ in range(min(most, len(points))):
        rows.append(distances.argmax())
        distances = np.minimum(distances, np.linalg.norm(points - points[rows[-1]], axis=1))
    return points[rows]


def _by_chains(target: Target, starts: Floats, rng: np.random.Generator) -> Draws:
    """The chains start at the peaks, by their masses. Gradients need an even emulator variance."""
    target = target.with_even_share(Peaks.find(target, starts).mixture().draws(_CHAINS, rng))
    peaks = Peaks.find(target, starts)
    scores = peaks.mixture().widened(0.5).draws(_CHAINS, rng)
    scores[~target.prior.allows(scores)] = peaks.points[0]
    chains = _chains(target, scores, rng)
    for _ in range(_BURN_IN):
        chains.advance()
    chains.root = _metric(target, chains.scores)
    scores = np.concatenate([chains.advance() for _ in range(2 * _BURN_IN)][_BURN_IN:])
    return Draws(target, scores, [], scores[:0])


def _settled_chains(rough: Draws, rng: np.random.Generator) -> tuple[Floats, bool]:
    chains, length = _chains(rough.target, rough.scores[-_CHAINS:], rng), DRAWS // _CHAINS
    path: list[Floats] = []
    for thinning in range(1, 5):
        path += [chains.advance() for _ in range(thinning * length + _BURN_IN - len(path))]
        kept = np.array(path[_BURN_IN::thinning])
        within = kept.var(axis=0, ddof=1).mean(axis=0)
        if (kept.var(axis=(0, 1)) < _POTENTIAL_SCALE_REDUCTION**2 * within).all():
            return np.concatenate(kept), True
    return np.concatenate(kept), False


def _chains(target: Target, scores: Floats, rng: np.random.Generator) -> Chains:
    return Chains(target.log_likelihood, target.gradients, scores, _metric(target, scores), rng)


def _metric(target: Target, scores: Floats) -> Floats:
    """A root of the covariance that the mean Gauss-Newton Hessian stands for."""
    slopes = np.concatenate(jacobians(target, scores[:_CURVATURES]))
    curvatures, axes = np.linalg.eigh(slopes.T @ slopes / _CURVATURES)
    return axes / np.sqrt(1 + np.maximum(curvatures, 0))
