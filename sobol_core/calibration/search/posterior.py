"""Kriging's view of the loss: of all the domain or near the best run, directly or by residuals."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.calibration.problem.objectives import SquaresFit
from sobol_core.calibration.problem.runs import Runs
from sobol_core.calibration.search.warping import Warp, candidate_warps
from sobol_core.surrogates.kriging.fitting import fit
from sobol_core.surrogates.kriging.model import Hyperparameters, Kriging

# A fit's cost grows with the cube of its runs, and far-off runs add little.
MOST_EXACT_RUNS, _MOST_OTHER_RUNS = 300, 100
_KERNELS = ("matern52", "gaussian")
_MOST_COMPONENTS = 8
# An optimum needs more digits of the interpolation than indices do.
_FINE: dict[str, Any] = {"nugget": 1e-12, "steady": False}
_TINY, _HUGE = 1e-100, 1e6


class Prediction(NamedTuple):
    """A normal distribution at each of k points, with gradients (k, d) if they were asked for."""

    mean: Floats
    variance: Floats
    mean_slopes: Floats | None = None
    variance_slopes: Floats | None = None


@dataclass(frozen=True, eq=False)
class Frame:
    """The box of the domain that a model is about, stretched to the unit cube.

    The kriging may have `extra` inputs that tell runs' circumstances apart. They are 0 for a run
    made now.
    """

    low: Floats
    high: Floats
    extra: int

    @property
    def box(self) -> tuple[Floats, Floats]:
        return self.low, self.high

    def enter(self, coordinates: Floats, extras: Floats | None = None) -> Floats:
        extras = np.zeros((len(coordinates), self.extra)) if extras is None else extras
        return np.hstack([(coordinates - self.low) / (self.high - self.low), extras])

    def slopes(self, slopes: Floats) -> Floats:
        return slopes[..., : len(self.low)] / (self.high - self.low)


@dataclass(frozen=True, eq=False)
class Belief(ABC):
    """A normal distribution, at any point, for some quantity that rises with the loss."""

    frame: Frame
    model: Kriging

    @abstractmethod
    def predict(self, coordinates: Floats, gradients: bool = False) -> Prediction: ...

    @abstractmethod
    def to_loss(self, quantity: Floats) -> Floats: ...

    @abstractmethod
    def from_loss(self, loss: float) -> float: ...

    @property
    def noise(self) -> float:
        """The variance that one more run at the same point would not remove."""
        return 0.0

    @property
    def warm_start(self) -> dict[str, Any]:
        return {"hyper": self.model.hyper.to_data()}

    def emboldened(self, share: float) -> Self:
        """With only this share of the standard deviation."""
        model = self.model
        variance = share**2 * model.variance
        return replace(self, model=Kriging(model.points, model.values, model.hyper, variance))

    def assuming(self, coordinates: Floats) -> Self:
        """As if these points had been run, and had come out as predicted."""
        inside = self.frame.enter(coordinates)
        return replace(self, model=self.model.conditioned(inside, self.model.predict(inside)))


@dataclass(frozen=True, eq=False)
class WarpedBelief(Belief):
    warp: Warp
    warp_name: str

    def predict(self, coordinates: Floats, gradients: bool = False) -> Prediction:
        inside = self.frame.enter(coordinates)
        if not gradients:
            return Prediction(*self.model.predict_with_variance(inside))
        mean, variance, d_mean, d_variance = self.model.predict_with_gradients(inside)
        return Prediction(mean, variance, self.frame.slopes(d_mean), self.frame.slopes(d_variance))

    def error_near(self, point: Floats, count: int) -> float:
        """The typical leave-one-out error of the loss, over the `count` runs nearest to `point`."""
        size, frame, held_out = len(point), self.frame, self.model.leave_one_out()
        places = frame.low + self.model.points[:, :size] * (frame.high - frame.low)
        distances = np.linalg.norm(places - point, axis=1) + self.model.points[:, size:].any(axis=1)
        rows = np.argsort(distances)[:count]
        values, predicted = held_out.values[rows], (held_out.values - held_out.residuals)[rows]
        return float(np.median(np.abs(self.to_loss(values) - self.to_loss(predicted))))

    def away_from(self, point: Floats, radius: float) -> "WarpedBelief":
        """With the hyperparameters of the runs beyond `radius`: those near `point` outvote them."""
        model = self.model
        far = np.linalg.norm(model.points[:, : len(point)] - point, axis=1) > radius
        if far.sum() < 3 or np.ptp(model.values[far]) == 0:
            return self
        labelled = model.hyper.categorical
        rest = fit(model.points[far], model.values[far], categorical=labelled, **_FINE)
        return replace(self, model=Kriging(model.points, model.values, rest.hyper, rest.variance))

    def smoothed(self) -> "WarpedBelief":
        """The same runs, with a fitted noise."""
        model, labelled = self.model, self.model.hyper.categorical
        options: dict[str, Any] = _FINE | {"noise": True, "categorical": labelled}
        fits = [fit(model.points, model.values, kernel=kernel, **options) for kernel in _KERNELS]
        return replace(self, model=max(fits, key=lambda each: each.log_likelihood))

    def to_loss(self, quantity: Floats) -> Floats:
        return self.warp.inverse(quantity)

    def from_loss(self, loss: float) -> float:
        beyond_pole = self.warp.side and self.warp.side * (loss - self.warp.pole) <= 0
        return -self.warp.side * _HUGE if beyond_pole else float(self.warp(np.array(loss)))

    @property
    def noise(self) -> float:
        return float(self.model.variance * self.model.hyper.nugget)

    @property
    def warm_start(self) -> dict[str, Any]:
        return super().warm_start | {"warp": self.warp_name}


@dataclass(frozen=True, eq=False)
class ResidualBelief(Belief):
    """About the length of the residual vector, in `unit`s.

    `model` predicts its principal components; `rest` is the squared length of the part that is
    the same in every run. The sum of squares is far from normal, but its root is close.
    """

    objective: SquaresFit
    rest: float
    unit: float

    def predict(self, coordinates: Floats, gradients: bool = False) -> Prediction:
        model, inside = self.model, self.frame.enter(coordinates)
        functions, slopes = (
            model.basis.with_gradients(inside) if gradients else (model.basis(inside), None)
        )
        means, share = functions @ model.weights, model.system.remaining_variance(functions)
        total, quartic = model.variance.sum(), (model.variance**2).sum()
        pull = means**2 @ model.variance
        squares = (means**2).sum(axis=1) + share * total + self.rest + _TINY
        variance = (share * pull + share**2 * quartic / 2) / squares
        mean = np.sqrt(np.maximum(squares - variance, _TINY))
        if slopes is None:
            return Prediction(mean, variance)
        d_means = model.weights.T @ slopes
        d_share = -2 * np.einsum("nk,knd->kd", model.system.dual(functions), slopes)
        d_squares = 2 * np.einsum("kq,kqd->kd", means, d_means) + total * d_share
        d_pull = 2 * np.einsum("kq,kqd->kd", means * model.variance, d_means)
        d_variance = (
            d_share * (pull + share * quartic)[:, None]
            + share[:, None] * d_pull
            - variance[:, None] * d_squares
        ) / squares[:, None]
        d_mean = (d_squares - d_variance) / (2 * mean[:, None])
        return Prediction(mean, variance, self.frame.slopes(d_mean), self.frame.slopes(d_variance))

    def to_loss(self, quantity: Floats) -> Floats:
        squares = (self.unit * np.maximum(quantity, 0)) ** 2
        return self.objective.sign * self.objective.from_squares(squares)

    def from_loss(self, loss: float) -> float:
        squares = self.objective.to_squares(self.objective.sign * loss)
        return float(np.sqrt(max(squares, 0)) / self.unit)


def global_belief(runs: Runs, noisy: bool, start: Mapping[str, Any] | None) -> WarpedBelief:
    """From all runs, also those whose fixed inputs had other values.

    Each of these gets a label of its own in one more categorical input, and the exact runs share
    one. The label's fitted correlation then says how far such runs can be trusted.
    """
    rows = np.concatenate(
        [
            runs.thinned(runs.succeeded & runs.exact, MOST_EXACT_RUNS),
            runs.thinned(runs.succeeded & ~runs.exact, _MOST_OTHER_RUNS),
        ]
    )
    size, extras, labelled = runs.domain.dimension, runs.shifts[rows], list(runs.domain.unordered)
    if not runs.exact[rows].all():
        extras = np.column_stack([extras, np.where(runs.exact[rows], 0, rows + 1)])
        labelled.append(size + extras.shape[1] - 1)
    frame = Frame(np.zeros(size), np.ones(size), extras.shape[1])
    points = frame.enter(runs.coordinates[rows], extras)
    warps = candidate_warps(runs.capped[rows])
    return _warped(frame, points, runs.capped[rows], warps, labelled, noisy, start)


def local_belief(
    runs: Runs, centre: int, lengths: Floats, noisy: bool, start: Mapping[str, Any] | None
) -> Belief | None:
    """From the runs nearest to `centre`, as `lengths` measure it; None while they are too few.

    One stationary process cannot serve both the whole domain and the last digits of an optimum.
    """
    domain, objective = runs.domain, runs.objective
    rows = np.flatnonzero(runs.succeeded & runs.exact)
    by_residuals = isinstance(objective, SquaresFit)
    if len(rows) < domain.dimension + 3 or (noisy and not by_residuals):
        return None
    gaps = np.abs(runs.coordinates[rows] - runs.coordinates[centre])
    gaps[:, domain.unordered] = gaps[:, domain.unordered] > 0
    distances = np.linalg.norm(np.hstack([gaps / lengths, runs.shifts[rows] / 4]), axis=1)
    wanted = MOST_EXACT_RUNS if noisy else min(6 + 3 * domain.dimension, MOST_EXACT_RUNS)
    nearest = np.argsort(distances, kind="stable")[:wanted]
    # The box holds just enough runs to surround the centre, so it shrinks as they gather.
    reach = lengths * max((gaps[nearest[: domain.dimension + 2]] / lengths).max(), 1e-9)
    reach[domain.unordered] = 1
    middle = runs.coordinates[centre]
    frame = Frame(
        np.maximum(middle - reach, 0), np.minimum(middle + reach, 1), runs.shifts.shape[1]
    )
    rows = rows[nearest]
    if isinstance(objective, SquaresFit):
        return residual_belief(runs, objective, rows, frame, noisy, start)
    points = frame.enter(runs.coordinates[rows], runs.shifts[rows])
    warps = candidate_warps(runs.capped[rows], mild=True)
    return _warped(frame, points, runs.capped[rows], warps, domain.unordered, noisy, start)


def residual_belief(
    runs: Runs,
    objective: SquaresFit,
    rows: Integers,
    frame: Frame,
    noisy: bool,
    start: Mapping[str, Any] | None = None,
) -> ResidualBelief:
    residuals = runs.residuals(objective, rows)
    unit = float(np.abs(residuals).max()) or 1.0
    residuals = residuals / unit
    middle = residuals.mean(axis=0)
    _, singular, directions = np.linalg.svd(residuals - middle, full_matrices=False)
    directions = directions[: max(1, np.count_nonzero(singular > 1e-10 * singular[0]))]
    components = residuals @ directions.T
    rest = float(np.sum((middle - directions.T @ (directions @ middle)) ** 2))
    points = frame.enter(runs.coordinates[rows], runs.shifts[rows])
    fits = [
        fit(
            points,
            components[:, :_MOST_COMPONENTS],
            kernel=kernel,
            trend=1,
            noise=noisy,
            categorical=runs.domain.unordered,
            start=_hyperparameters(start),
            **_FINE,
        )
        for kernel in _KERNELS
    ]
    hyper = max(fits, key=lambda model: model.log_likelihood).hyper
    return ResidualBelief(frame, Kriging(points, components, hyper), objective, rest, unit)


def _warped(
    frame: Frame,
    points: Floats,
    losses: Floats,
    warps: Mapping[str, Warp],
    labelled: list[int],
    noisy: bool,
    start: Mapping[str, Any] | None,
) -> WarpedBelief:
    """The likeliest warp and kernel that one sweep from the last step's choice finds."""
    # The Jacobian makes likelihoods comparable; the restricted one has spent a run on the mean.
    jacobians = {n: np.log(w.slope(losses)).mean() * (len(losses) - 1) for n, w in warps.items()}

    def fitted(name: str, kernel: str, hyper: Hyperparameters | None) -> WarpedBelief:
        options: dict[str, Any] = _FINE | {"noise": noisy, "categorical": labelled}
        model = fit(points, warps[name](losses), kernel=kernel, start=hyper, **options)
        return WarpedBelief(frame, model, warps[name], name)

    def likelihood(belief: WarpedBelief) -> float:
        return belief.model.log_likelihood + jacobians[belief.warp_name]

    hyper = _hyperparameters(start)
    name = start["warp"] if start and start.get("warp") in warps else "linear"
    best = fitted(name, hyper.kernel if hyper else _KERNELS[0], hyper)
    hyper = best.model.hyper
    variances = Kriging(
        points, np.column_stack([w(losses) for w in warps.values()]), hyper
    ).variance
    scores = [*jacobians.values()] - (len(losses) - 1) * np.log(variances + _TINY) / 2
    if (rival := list(warps)[int(np.argmax(scores))]) != name:
        best = max(best, fitted(rival, hyper.kernel, hyper), key=likelihood)
    other = _KERNELS[1 - _KERNELS.index(hyper.kernel)]
    return max(best, fitted(best.warp_name, other, best.model.hyper), key=likelihood)


def _hyperparameters(start: Mapping[str, Any] | None) -> Hyperparameters | None:
    return Hyperparameters.from_data(start["hyper"]) if start else None
