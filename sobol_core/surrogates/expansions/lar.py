"""Least-angle regression (Efron et al. 2004), reduced to the order in which terms enter."""

from collections.abc import Iterator

import numpy as np

from sobol_core.arrays import Floats

# A candidate whose squared sine to the active ones is below this brings nothing of its own.
_COLLINEAR = 1e-9
# The products of the candidates with each other square the rounding error of the correlations.
_EXPLAINED = 1e-12
_SIGNS = np.array([[1.0], [-1.0]])


def least_angle_path(candidates: Floats, y: Floats, steps: int) -> Iterator[tuple[int, float]]:
    """Each row of `candidates` (P, n) as it enters, with the correlation that active ones share.

    Nothing is centred or scaled here, so a longer row enters sooner. The Cholesky factor of the
    active rows is kept extended to all candidates. The equiangular direction then changes by one
    row of it at each step, and no system is ever solved.
    """
    count, runs = candidates.shape
    steps = min(steps, count)
    # One matrix product beats a pass over the candidates at each step once they leave the cache.
    at_once = count * runs > 2**17 and count < 25 * steps and count <= 4000
    gram = candidates @ candidates.T if at_once else None
    correlations = _SIGNS * (candidates @ y)
    common = first = float(correlations.max(initial=0.0))
    # How far each signed correlation is below the common one, and how fast that gap closes.
    gap, closing, speed = common - correlations, np.ones((2, count)), np.empty((2, count))
    factor, direction = np.empty((steps, count)), np.empty(steps)
    active = 0
    while active < steps and first > 0:
        np.divide(closing, np.maximum(gap, 1e-30 * first, out=gap), out=speed)
        side, entering = divmod(int(speed.argmax()), count)
        fastest = speed[side, entering]
        if fastest * (common - _EXPLAINED * first) <= 1:
            return
        common -= 1 / fastest
        gap -= closing / fastest
        gap[:, entering] = np.inf
        products = candidates @ candidates[entering] if gram is None else gram[entering]
        known = factor[:active, entering]
        row = products - known @ factor[:active]
        if row[entering] <= _COLLINEAR * products[entering]:
            continue
        pivot = row[entering] ** 0.5
        np.divide(row, pivot, out=factor[active])
        direction[active] = (1 - 2 * side - known @ direction[:active]) / pivot
        closing -= (direction[active] * _SIGNS) * factor[active]
        active += 1
        yield entering, common
