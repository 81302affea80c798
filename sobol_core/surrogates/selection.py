"""The surrogate that best predicts held-out runs: chaos, kriging, or kriging on top of chaos."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.inputs.space import InputSpace
from sobol_core.surrogates.blend import Blend, load_blend
from sobol_core.surrogates.common.fitted import Part
from sobol_core.surrogates.expansions.chaos import bounded_columns, fit_chaos, load_chaos
from sobol_core.surrogates.expansions.expansion import side_by_side
from sobol_core.surrogates.kriging.basis import Hyperparameters
from sobol_core.surrogates.kriging.coordinates import Coordinates
from sobol_core.surrogates.kriging.fitted import FittedKriging, load_kernel_sum
from sobol_core.surrogates.kriging.fitting import fit as fit_kriging
from sobol_core.surrogates.validation.cross_validated import optimism, split_folds

CHAOS, KRIGING, BLEND = "polynomial chaos", "kriging", "kriging on polynomial chaos"
_LOADERS = {CHAOS: load_chaos, KRIGING: load_kernel_sum, BLEND: load_blend}
_KERNELS = ("matern52", "gaussian")
_MOST_KRIGED_INPUTS = 100
_TUNING_RUNS = 300
_COLD_EVALUATIONS, _WARM_EVALUATIONS = 40, 20
# A kernel that lost by some factor sits out until the runs have grown by it, within these limits.
_SHORTEST_REST, _LONGEST_REST = 2.0, 4.0
_BLEND_WEIGHTS = (0.5, 1.0)
# A blend costs the most to integrate, and the best of several tries flatters itself.
_BLEND_HANDICAP = 1.1
# Chaos is given up once it is this much worse than kriging, plus an allowance for few folds.
_CHAOS_LAG, _CHAOS_ALLOWANCE = 1.3, 2.0
# From this many runs, chaos too sits out after losing.
_DEAR_CHAOS = 200
# Chaos pays for each column and kriging does not, so with many it must be clearly better.
_MANY_COLUMNS, _MANY_COLUMNS_HANDICAP = 5, 2.5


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
    def judged(cls, kind: str, fit: Any, refitted: Any, runs: "_Runs", tuned: int) -> "Selected":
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

    def to_data(self) -> dict[str, Any]:
        return {"kind": self.kind, "fit": self.fit.to_data()}


def load_selected(data: Mapping[str, Any], space: InputSpace) -> Any:
    return _LOADERS[data["kind"]](data["fit"], space)


@dataclass(frozen=True, eq=False)
class _Runs:
    points: Floats
    targets: Floats
    folds: Sequence[Integers]

    def errors(self, predicted: Floats, rows: Integers) -> Floats:
        return ((self.targets[rows] - predicted) ** 2).sum(axis=1)


class Selector:
    """For independent inputs. Only chaos gives Shapley effects, hence `expansion_only`."""

    def __init__(self, space: InputSpace, expansion_only: bool = False) -> None:
        self.space, self.coordinates = space, Coordinates(space)
        self.kernels = () if expansion_only or space.dimension > _MOST_KRIGED_INPUTS else _KERNELS

    def select(self, points: Floats, targets: Floats, warm_start: Any = None) -> Selected:
        """The warm start holds each kernel's hyperparameters, and when each loser is next due."""
        runs = _Runs(points, targets, split_folds(np.arange(len(points))))
        earlier = warm_start or {}
        tuned = 2 * self.space.dimension + 1
        krigings = {
            kernel: self._kriging(runs, kernel, earlier.get(kernel), tuned)
            for kernel in self.kernels
            if len(points) >= max(1.5 * tuned, earlier.get(kernel, {}).get("due", 0))
        }
        kriging = min(krigings.values(), key=lambda found: found.error, default=None)
        chaos_is_due = kriging is None or len(points) >= earlier.get(CHAOS, 0)
        chaos = self._chaos(runs, kriging) if chaos_is_due else None
        best = min(filter(None, (chaos, kriging)), key=lambda found: found.error)
        if chaos and kriging:
            blend = min(_blends(runs, chaos, kriging), key=lambda found: found.error)
            best = blend if _BLEND_HANDICAP * blend.error < best.error else best
        carried = dict(earlier)
        if chaos_is_due and best.kind == KRIGING and len(points) >= _DEAR_CHAOS:
            carried[CHAOS] = int(_SHORTEST_REST * len(points))
        for kernel, found in krigings.items():
            lag = found.error / max(best.error, 1e-30)
            plays_on = found is kriging and lag < _SHORTEST_REST
            rest = 0 if plays_on else np.clip(lag, _SHORTEST_REST, _LONGEST_REST)
            carried[kernel] = {"hyper": found.fit.warm_start, "due": int(rest * len(points))}
        return replace(best, warm_start=carried)

    def _kriging(self, runs: _Runs, kernel: str, earlier: Any, tuned: int) -> Selected:
        model = fit_kriging(
            self.coordinates.scale(runs.points),
            runs.targets,
            kernel=kernel,
            amplitudes=True,
            noise=True,
            categorical=self.coordinates.categorical,
            start=Hyperparameters.from_data(earlier["hyper"]) if earlier else None,
            max_points=max(_TUNING_RUNS, len(runs.points) // 3),
            max_evaluations=_WARM_EVALUATIONS if earlier else _COLD_EVALUATIONS,
        )
        fit = FittedKriging.of(model, self.coordinates)
        return Selected.judged(KRIGING, fit, fit.without(runs.folds), runs, tuned)

    def _chaos(self, runs: _Runs, rival: Selected | None) -> Selected | None:
        """Each fold selects its terms anew, which is dear: so chaos stops once it has lost."""
        refits, errors = [], []
        handicap = _MANY_COLUMNS_HANDICAP if runs.targets.shape[1] >= _MANY_COLUMNS else 1
        bounded = bounded_columns(self.space, runs.points, runs.targets[:, 0])
        for count, fold in enumerate(runs.folds, start=1):
            points, targets = (np.delete(a, fold, axis=0) for a in (runs.points, runs.targets))
            refits.append(fit_chaos(self.space, points, targets, bounded=bounded))
            errors.append(runs.errors(refits[-1].predict(runs.points[fold]), fold))
            if rival:
                to_beat = max(rival.error, rival.errors[: fold[-1] + 1].mean()) / handicap
                if np.concatenate(errors).mean() > to_beat * (
                    _CHAOS_LAG + _CHAOS_ALLOWANCE / count
                ):
                    return None
        fit = fit_chaos(self.space, runs.points, runs.targets, bounded=bounded)
        return Selected(CHAOS, fit, side_by_side(refits), np.concatenate(errors))


def _blends(runs: _Runs, chaos: Selected, kriging: Selected) -> list[Selected]:
    return [
        Selected.judged(
            BLEND,
            Blend.of(chaos.fit, weight, kriging.fit, runs.points),
            Blend.of_folds(chaos.refitted, weight, kriging.fit, runs.points, runs.folds),
            runs,
            kriging.tuned,
        )
        for weight in _BLEND_WEIGHTS
    ]
