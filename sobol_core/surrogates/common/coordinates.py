"""Independent coordinates for inputs that groups make dependent.

A group's indices do not change under a one-to-one map of its members, so a surrogate may work on
any such map. The one chosen here is smooth, and makes the members independent.
"""

import numpy as np
from scipy import special, stats

from sobol_core.arrays import Floats
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.groups import Group
from sobol_core.inputs.parsing import parse_input
from sobol_core.inputs.space import InputSpace

# Keeps probabilities off 0 and 1, where the normal's quantile is infinite.
_EDGE = 1e-15
# Sweeps over a group's discrete members, which start from the middles of their cells.
_GIBBS_SWEEPS = 50


class IndependentCoordinates:
    """`independent` has the columns and factors of `space`, and only plain groups.

    A correlated group becomes the independent normals behind its copula. An ordered group becomes
    the ratios of consecutive order statistics, the k-th of which follows Beta(k, 1). Fractions
    become the uniforms that they are drawn from, of which the last has no effect.
    """

    def __init__(self, space: InputSpace) -> None:
        self.space = space
        self._dependent = [
            (group, [space.names.index(name) for name in group.inputs])
            for group in space.groups
            if group.kind in ("ordered", "correlated")
        ]
        distributions: dict[str, object] = dict(zip(space.names, space.distributions, strict=True))
        for group, _ in self._dependent:
            for rank, name in enumerate(group.inputs, start=1):
                distribution = stats.beta(rank, 1) if group.kind == "ordered" else stats.norm(0, 1)
                distributions[name] = parse_input(distribution)
        for columns, _ in space.fractions:
            distributions |= {space.names[column]: (0, 1) for column in columns}
        is_dependent = self._dependent or space.fractions
        plain = [Group(name=group.name, inputs=group.inputs) for group in space.groups]
        self.independent = InputSpace.parse(distributions, plain) if is_dependent else space

    def encode(self, points: Floats, rng: np.random.Generator | None = None) -> Floats:
        """Physical points in the independent coordinates.

        A discrete member's value stands for a whole cell of them. With `rng` the place in the cell
        is drawn, so that a sample of the inputs follows the independent distributions exactly.
        """
        encoded = np.array(points, dtype=float)
        for group, columns in self._dependent:
            distributions = [self.space.distributions[column] for column in columns]
            unit = _places(group, distributions, points[:, columns], rng)
            if group.kind == "ordered":
                above = np.column_stack([unit[:, 1:], np.ones(len(unit))])
                encoded[:, columns] = np.minimum(unit / above, 1.0)
            else:
                encoded[:, columns] = special.ndtri(_inside(group.uncouple(unit)))
        for columns, fractions in self.space.fractions:
            encoded[:, columns] = fractions.to_unit(points[:, columns])
            if rng:
                encoded[:, columns[-1]] = rng.random(len(points))
        return encoded

    def decode(self, encoded: Floats) -> Floats:
        points = np.array(encoded, dtype=float)
        for group, columns in self._dependent:
            if group.kind == "ordered":
                unit: Floats = np.cumprod(encoded[:, columns[::-1]], axis=1, dtype=float)[:, ::-1]
            else:
                unit = group.couple(special.ndtr(encoded[:, columns]))
            for member, column in enumerate(columns):
                points[:, column] = self.space.distributions[column].ppf(unit[:, member])
        for columns, fractions in self.space.fractions:
            points[:, columns] = fractions.from_unit(encoded[:, columns])
        return points


def _inside(unit: Floats) -> Floats:
    return np.clip(unit, _EDGE, 1 - _EDGE)


def _places(
    group: Group, members: list[Distribution], values: Floats, rng: np.random.Generator | None
) -> Floats:
    """The members' places (n, members) in [0, 1], with the group's dependence."""
    unit = _inside(np.column_stack([each.cdf(values[:, i]) for i, each in enumerate(members)]))
    discrete = [member for member, each in enumerate(members) if each.is_discrete]
    if rng is None or not discrete:
        return unit
    widths = np.zeros_like(unit)
    for member in discrete:
        widths[:, member] = members[member].frozen.pmf(values[:, member])
    if group.kind == "ordered":
        return np.sort(_inside(unit + widths * (rng.random(unit.shape) - 0.5)), axis=1)
    # The copula's normals, given their cells, are a truncated normal: sample it by Gibbs sweeps.
    low, high = (special.ndtri(_inside(unit + side * widths)) for side in (-0.5, 0.5))
    normal = special.ndtri(unit)
    precision = np.linalg.inv(group.matrix)
    for member in discrete * _GIBBS_SWEEPS:
        spread = precision[member, member] ** -0.5
        centre = normal[:, member] - normal @ precision[member] * spread**2
        ends = [special.ndtr((end[:, member] - centre) / spread) for end in (low, high)]
        drawn = centre + spread * special.ndtri(_inside(rng.uniform(*ends)))
        normal[:, member] = np.clip(drawn, low[:, member], high[:, member])
    return _inside(special.ndtr(normal))
