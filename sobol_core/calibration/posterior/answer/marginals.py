"""Each input's own posterior, beside its prior."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Literal

import numpy as np
from scipy import special

from sobol_core.arrays import Floats
from sobol_core.inputs.space import InputSpace
from sobol_core.results.posterior import CategoryShares, Marginal

Columns = Mapping[str, np.ndarray]
# An interval that ends within this many sds of a bound lies against it,
_AGAINST = 0.15
# unless the data taught less than this, and it merely fills the prior's range.
_TAUGHT = 0.3
# A prior's draws resolve no smaller probability.
_RESOLUTION = 1e-4


def input_marginals(
    space: InputSpace, draws: Columns, prior: Columns, confidence: float
) -> Iterator[Marginal]:
    """Of the inputs, and then the derived quantities, that are numbers and vary."""
    for name in numeric_names(space, prior):
        own, before = draws[name].astype(float), prior[name].astype(float)
        learnt = _learnt(space, name, own, before)
        row = marginal(name, "input" if name in space.names else "derived", own, confidence)
        ends = np.nanquantile(before, tails(confidence)).tolist()
        update = {"prior_low": ends[0], "prior_high": ends[1], "learnt": learnt}
        if name in space.names and learnt > _TAUGHT:
            update["on_bound"] = _bound(row, space.by_name[name].support)
        yield row.model_copy(update=update)


def marginal(name: str, kind: str, draws: Floats, confidence: float) -> Marginal:
    """Without a prior."""
    low, median, high = np.nanquantile(draws, np.insert(tails(confidence), 1, 0.5))
    moments = {"mean": np.nanmean(draws), "sd": np.nanstd(draws)}
    unknown = dict.fromkeys(("prior_low", "prior_high", "learnt"), np.nan)
    quantiles = {"low": low, "median": median, "high": high}
    return Marginal.from_data({"name": name, "kind": kind} | moments | quantiles | unknown)


def category_shares(space: InputSpace, draws: Columns, cut: Columns) -> Iterator[CategoryShares]:
    """`cut` has the prior's draws of the inputs whose own distributions a constraint cuts."""
    for name, distribution in space.by_name.items():
        if (labels := distribution.labels) is not None:
            own = tuple(distribution.frozen.pmf(np.arange(len(labels))))
            yield CategoryShares(
                name=name,
                values=labels,
                prior=_shares(cut[name], labels) if name in cut else own,
                posterior=_shares(draws[name], labels),
            )


def _shares(draws: np.ndarray, labels: Iterable[object]) -> tuple[float, ...]:
    return tuple(draws.tolist().count(label) / len(draws) for label in labels)


def numeric_names(space: InputSpace, prior: Columns) -> list[str]:
    inputs = [name for name, each in space.by_name.items() if each.labels is None]
    derived = [name for name in space.derived.expressions if prior[name].dtype.kind in "fiu"]
    return inputs + [name for name in derived if np.nanstd(prior[name].astype(float)) > 0]


def normal_scores(space: InputSpace, name: str, values: Floats, prior: Floats) -> Floats:
    """Exact for an input whose own distribution is its prior, and else by the prior's draws."""
    reshaped = {n for g in space.groups if g.kind in ("ordered", "fractions") for n in g.inputs}
    if name in space.names and name not in reshaped:
        return special.ndtri(np.clip(space.by_name[name].cdf(values), 1e-12, 1 - 1e-12))
    places, counts = np.unique(prior[np.isfinite(prior)], return_counts=True)
    shares = np.interp(values, places, (counts.cumsum() - counts / 2) / counts.sum())
    return special.ndtri(np.clip(shares, _RESOLUTION, 1 - _RESOLUTION))


def tails(confidence: float) -> Floats:
    return np.array([1 - confidence, 1 + confidence]) / 2


def _learnt(space: InputSpace, name: str, values: Floats, prior: Floats) -> float:
    """Against a bound, normal scores would make the narrowest posterior look wide."""
    scores = [normal_scores(space, name, own, prior) for own in (values, prior)]
    if name in space.names and np.isfinite(space.by_name[name].support).all():
        scores = [special.ndtr(own) for own in scores]
    after, before = map(np.nanstd, scores)
    return max(1 - float(after / before), 0.0) if before > 0 else 0.0


def _bound(row: Marginal, support: tuple[float, float]) -> Literal["low", "high"] | None:
    """On the log scale a range's upper end is far nearer than it seems, so sds are one-sided."""
    is_low = row.low - support[0] <= _AGAINST * (row.median - row.low)
    is_high = support[1] - row.high <= _AGAINST * (row.high - row.median)
    return None if is_low == is_high else "low" if is_low else "high"
