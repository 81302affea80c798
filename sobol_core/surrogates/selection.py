"""The surrogate that best predicts held-out runs: polynomial chaos, kriging, or their blend."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.inputs.space import InputSpace
from sobol_core.surrogates.blend import Blend, load_blend
from sobol_core.surrogates.common.fitted import Part, Surrogate
from sobol_core.surrogates.expansions.expansion import side_by_side
from sobol_core.surrogates.expansions.polynomial_chaos import (
    bounded_columns,
    fit_polynomial_chaos,
    load_polynomial_chaos,
)
from sobol_core.surrogates.kriging.basis import Hyperparameters
from sobol_core.surrogates.kriging.coordinates import KernelCoordinates
from sobol_core.surrogates.kriging.fitted import FittedKriging, load_kernel_sum
from sobol_core.surrogates.kriging.fitting import fit as fit_kriging
from sobol_core.surrogates.validation.cross_validated import optimism, split_folds

# The kinds of surrogate, as they are stored and shown.
EXPANSION = "polynomial chaos"
KRIGING = "kriging"
BLEND = "kriging on polynomial chaos"
# One for rough models and one for smooth ones.
_KERNELS = ("matern52", "gaussian")
# Each input adds two hyperparameters to search for.
_MOST_KRIGED_INPUTS = 100
# Hyperparameters are tuned on this many runs, or on a third of them if that is more.
_TUNING_RUNS = 300
# Evaluations of the likelihood in a first search.
_COLD_EVALUATIONS = 40
# A search from the last step's hyperparameters needs fewer.
_WARM_EVALUATIONS = 20
# A kernel that lost by some factor sits out until the runs have grown by it, or at least by this.
_SHORTEST_REST = 2.0
# It comes back, however badly it lost, once they have grown by this.
_LONGEST_REST = 4.0
# Half or all of the expansion.
_BLEND_WEIGHTS = (0.5, 1.0)
# A blend costs the most to integrate, and the best of several tries flatters itself.
_BLEND_HANDICAP = 1.1
# The expansion is given up once it is this much worse than kriging.
_EXPANSION_LAG = 1.3
# This over the number of folds so far is added, since few folds can mislead.
_LAG_ALLOWANCE = 2.0
# From this many runs the expansion is expensive, so it too sits out after losing.
_EXPENSIVE_EXPANSION = 200
# An expansion pays for each column and kriging does not, which tells from this many columns.
_MANY_COLUMNS = 5
# It must then be this much better.
_MANY_COLUMNS_HANDICAP = 2.5


@dataclass(frozen=True, eq=False)
class Selected:
    """A fit with its `refitted` folds. `errors` are the held-out runs' squared errors.

    `tuned` counts the hyperparameters that all the runs helped to choose.
    """

    kind: str
    fit: Any
    refitted: Any
    errors: Floats
    tuned: int = 0
    warm_start: Any = None

    @classmethod
    def judged(
        cls, kind: str, fit: Any, refitted: Any, runs: "_Training", tuned: int
    ) -> "Selected":
        predictions = np.split(refitted.predict(runs.points), len(runs.folds), axis=1)
        pairs = zip(predictions, runs.folds, strict=True)
        errors = [runs.errors(predicted[fold], fold) for predicted, fold in pairs]
        inflation = optimism(tuned, len(runs.points))
        return cls(kind, fit, refitted, np.concatenate(errors) * inflation, tuned)

    @property
    def error(self) -> float:
        return float(self.errors.mean())

    def predict(self, points: Floats) -> Floats:
        return self.fit.predict(points)

    def covariances(self, parts: Sequence[Part]) -> Floats:
        return self.fit.covariances(parts)

    def effects(self, points: Floats, parts: Sequence[Part]) -> Floats:
        return self.fit.effects(points, parts)

    def select(self, columns: slice) -> Any:
        return self.fit.select(columns)

    def without(self, folds: Sequence[Integers]) -> Any:
        """For the folds of `split_folds`, on which the choice was made."""
        return self.refitted

    def to_data(self) -> dict[str, object]:
        return {"kind": self.kind, "fit": self.fit.to_data()}


def load_selected(data: Mapping[str, Any], space: InputSpace) -> Surrogate:
    loaders: Any = {EXPANSION: load_polynomial_chaos, KRIGING: load_kernel_sum, BLEND: load_blend}
    return loaders[data["kind"]](data["fit"], space)


class _Training(NamedTuple):
    points: Floats
    targets: Floats
    folds: Sequence[Integers]

    def errors(self, predicted: Floats, rows: Integers) -> Floats:
        return ((self.targets[rows] - predicted) ** 2).sum(axis=1)


class _KernelStart(NamedTuple):
    """A kernel's stored hyperparameters, and the runs at which it is next tried."""

    hyper: Any = None
    due: int = 0


class Selector:
    """Only an expansion gives the Shapley effects of many inputs, hence `expansion_only`."""

    def __init__(self, space: InputSpace, expansion_only: bool = False) -> None:
        self.space, self.coordinates = space, KernelCoordinates(space)
        self.kernels = () if expansion_only or space.dimension > _MOST_KRIGED_INPUTS else _KERNELS

    def select(self, points: Floats, targets: Floats, warm_start: Any = None) -> Selected:
        """The warm start holds each kernel's `_KernelStart`, and when the expansion is next due."""
        runs, count = _Training(points, targets, split_folds(np.arange(len(points)))), len(points)
        carried, tuned = dict(warm_start or {}), 2 * self.space.dimension + 1
        starts = {kernel: _KernelStart(**carried.get(kernel, {})) for kernel in self.kernels}
        krigings = {
            kernel: self._kriging(runs, kernel, start.hyper, tuned)
            for kernel, start in starts.items()
            if count >= max(1.5 * tuned, start.due)
        }
        kriging = min(krigings.values(), key=attrgetter("error"), default=None)
        expansion_is_due = kriging is None or count >= carried.get(EXPANSION, 0)
        expansion = self._expansion(runs, kriging) if expansion_is_due else None
        best = min(filter(None, (expansion, kriging)), key=attrgetter("error"))
        if expansion and kriging:
            blends = [_blend(runs, expansion, weight, kriging) for weight in _BLEND_WEIGHTS]
            blend = min(blends, key=attrgetter("error"))
            best = blend if _BLEND_HANDICAP * blend.error < best.error else best
        if expansion_is_due and best.kind == KRIGING and count >= _EXPENSIVE_EXPANSION:
            carried[EXPANSION] = int(_SHORTEST_REST * count)
        for kernel, found in krigings.items():
            lag = found.error / max(best.error, 1e-30)
            plays_on = found is kriging and lag < _SHORTEST_REST
            rest = 0 if plays_on else np.clip(lag, _SHORTEST_REST, _LONGEST_REST)
            carried[kernel] = _KernelStart(found.fit.warm_start, int(rest * count))._asdict()
        return replace(best, warm_start=carried)

    def _kriging(self, runs: _Training, kernel: str, hyper: Any, tuned: int) -> Selected:
        model = fit_kriging(
            self.coordinates.scale(runs.points),
            runs.targets,
            kernel=kernel,
            amplitudes=True,
            noise=True,
            categorical=self.coordinates.categorical,
            start=Hyperparameters.from_data(hyper) if hyper else None,
            max_points=max(_TUNING_RUNS, len(runs.points) // 3),
            max_evaluations=_WARM_EVALUATIONS if hyper else _COLD_EVALUATIONS,
        )
        fit = FittedKriging.of(model, self.coordinates)
        return Selected.judged(KRIGING, fit, fit.without(runs.folds), runs, tuned)

    def _expansion(self, runs: _Training, competitor: Selected | None) -> Selected | None:
        """Each fold selects its terms anew, which is expensive: so this stops once it has lost."""
        refits, errors = [], []
        handicap = _MANY_COLUMNS_HANDICAP if runs.targets.shape[1] >= _MANY_COLUMNS else 1
        bounded = bounded_columns(self.space, runs.points, runs.targets[:, 0])
        for count, fold in enumerate(runs.folds, start=1):
            points, targets = (np.delete(a, fold, axis=0) for a in (runs.points, runs.targets))
            refits.append(fit_polynomial_chaos(self.space, points, targets, bounded=bounded))
            errors.append(runs.errors(refits[-1].predict(runs.points[fold]), fold))
            if competitor:
                to_beat = max(competitor.error, competitor.errors[: fold[-1] + 1].mean()) / handicap
                lag = _EXPANSION_LAG + _LAG_ALLOWANCE / count
                if np.concatenate(errors).mean() > to_beat * lag:
                    return None
        fit = fit_polynomial_chaos(self.space, runs.points, runs.targets, bounded=bounded)
        return Selected(EXPANSION, fit, side_by_side(refits), np.concatenate(errors))


def _blend(runs: _Training, expansion: Selected, weight: float, kriging: Selected) -> Selected:
    fit = Blend.of(expansion.fit, weight, kriging.fit, runs.points)
    refitted = Blend.of_folds(expansion.refitted, weight, kriging.fit, runs.points, runs.folds)
    return Selected.judged(BLEND, fit, refitted, runs, kriging.tuned)
