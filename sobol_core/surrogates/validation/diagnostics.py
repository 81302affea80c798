"""What the report shows of a surrogate: main effects, and predictions of unseen runs."""

from collections.abc import Mapping, Sequence

import numpy as np
from pydantic import JsonValue

from sobol_core.arrays import Floats, Integers, plain
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.outputs import Layout
from sobol_core.surrogates.common.fitted import Part
from sobol_core.surrogates.common.reduced import OutputBasis
from sobol_core.surrogates.validation.cross_validated import HeldOut
from sobol_core.surrogates.validation.output_fit import F, OutputFit

# A report has room for the figures of this many outputs.
_MOST_OUTPUTS = 8
# And for this many curves of each.
_MOST_INPUTS = 24
# A scatter plot shows no more with more points.
_MOST_POINTS = 1000
# Every 2.5% of an input's probability.
_CURVE_POINTS = 41
_CURVE_PLACES = np.linspace(0, 1, _CURVE_POINTS)


def shown_columns(bases: Sequence[OutputBasis], layout: Layout) -> Integers:
    """One column of each of the first outputs: of a series, the step that varies most."""
    spread = np.zeros(len(layout.columns))
    for basis in bases:
        spread[basis.columns] = basis.scale
    widest = [part.start + spread[part].argmax() for part in layout.slices.values()]
    return np.array([column for column in widest if spread[column] > 0][:_MOST_OUTPUTS])


def main_effects(
    fitted: OutputFit[F], space: InputSpace, shown: Mapping[str, int]
) -> list[JsonValue]:
    """The mean output along each input that is independent of the others; the largest first.

    `shown` gives the place of each column to show among the fit's. Where runs fail in a region,
    the means and the curves keep to the part that ran.
    """
    fit, basis = fitted.model, fitted.basis
    ran = fitted.ran.sample(_MOST_POINTS) if fitted.ran else None
    places = list(shown.values())
    free = [c for factor in space.factors if factor.kind == "plain" for c in factor.columns]
    if not free or not places:
        return []
    sizes = basis.variances(fit.covariances([Part((column,)) for column in free]))[:, places]
    # Any point will do: neither the mean nor an input's main effect depends on the others.
    centre = np.where(np.isin(np.arange(space.dimension), free), space.nominal, 0.5)[None]
    centre = centre if ran is None else ran[:1]
    whole = Part(tuple(range(space.dimension)))
    mean = fit.predict(centre) - fitted.effects(fit, centre, [whole])[:, 0]
    curves = []
    for column in np.array(free)[np.argsort(-sizes.max(axis=1), kind="stable")[:_MOST_INPUTS]]:
        values = _curve_values(space.distributions[column])
        if ran is not None and fitted.ran and column in fitted.ran.drivers:
            values = np.unique(np.quantile(ran[:, column], _CURVE_PLACES, method="nearest"))
        points = np.repeat(centre, len(values), axis=0)
        points[:, column] = values
        outputs = basis.outputs(mean + fitted.effects(fit, points, [Part((int(column),))])[:, 0])
        x = space.distributions[column].decode(values)
        curves += [
            {"output": name, "input": space.names[column], "x": x, "y": outputs[:, place]}
            for name, place in shown.items()
        ]
    return plain(curves)


def validation(held: HeldOut, shown: Mapping[str, int]) -> list[JsonValue]:
    observed = held.outputs[:_MOST_POINTS, held.basis.columns]
    predicted, q2 = held.basis.outputs(held.predicted[:_MOST_POINTS]), held.q2
    checks = [
        {"output": name, "q2": q2[at], "observed": observed[:, at], "predicted": predicted[:, at]}
        for name, at in shown.items()
    ]
    return plain(checks)


def _curve_values(distribution: Distribution) -> Floats:
    if distribution.labels:
        return np.arange(len(distribution.labels), dtype=float)
    low, high = (0.0 if np.isfinite(end) else 0.005 for end in distribution.support)
    return np.unique(distribution.ppf(np.linspace(low, 1 - high, _CURVE_POINTS)))
