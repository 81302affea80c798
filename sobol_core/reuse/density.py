"""How much likelier an earlier study was to draw a point than today's is."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special, stats

from sobol_core.arrays import Floats
from sobol_core.inputs.groups import Group
from sobol_core.inputs.space import InputSpace
from sobol_core.reuse.placing import encoded, equal

# Keeps probabilities off 0 and 1, where the normal's quantile is infinite.
_EDGE = 1e-16

Columns = Mapping[str, np.ndarray]


def are_comparable(earlier: InputSpace, space: InputSpace) -> bool:
    """Whether `density_ratio` exists.

    Runs at one value of a continuous input have no density along it, and a changed group of
    fractions, or of dependent discrete inputs, has none in closed form.
    """
    if {*earlier.names, *earlier.constants} != {*space.names, *space.constants}:
        return False
    continuous = _continuous(space)
    changed = [*_changed_groups(earlier, space), *_changed_groups(space, earlier)]
    return continuous == _continuous(earlier) and all(
        continuous.issuperset(group.inputs) and group.kind != "fractions" for group in changed
    )


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def density_ratio(earlier: InputSpace, space: InputSpace, points: Floats) -> Floats:
    """p(x) / q(x) at `points` of `space`, where p is the density of `earlier` and q of `space`.

    The two must be comparable. What the edit left alone cancels, and is not computed.
    """
    columns = space.columns(points)
    old_groups, new_groups = _changed_groups(earlier, space), _changed_groups(space, earlier)
    log_ratio = np.zeros(len(points))
    for name in (*space.names, *space.constants):
        if _definition(earlier, name) != _definition(space, name):
            log_ratio += _log_marginal(earlier, name, columns) - _log_marginal(space, name, columns)
    for group in old_groups:
        log_ratio += _log_copula(earlier, group, columns)
    for group in new_groups:
        log_ratio -= _log_copula(space, group, columns)
    return np.exp(log_ratio)


def _continuous(space: InputSpace) -> set[str]:
    return {name for name, each in space.by_name.items() if not each.is_discrete}


def _definition(space: InputSpace, name: str) -> object:
    return space.by_name[name].spec if name in space.by_name else repr(space.constants[name])


def _changed_groups(space: InputSpace, other: InputSpace) -> list[Group]:
    """The dependent groups of `space` that `other` lacks, or has with other members' ranges."""

    def described(owner: InputSpace, group: Group) -> object:
        members = [(name, _definition(owner, name)) for name in group.inputs]
        return group.kind, group.correlation, members

    kept = [described(other, group) for group in other.groups]
    return [g for g in space.groups if g.kind != "plain" and described(space, g) not in kept]


def _log_marginal(space: InputSpace, name: str, columns: Columns) -> Floats:
    if name in space.constants:
        return np.log(equal(columns[name], space.constants[name]).astype(float))
    distribution = space.by_name[name]
    values, frozen = encoded(distribution, columns[name]), distribution.frozen
    found = frozen.logpmf(values) if distribution.is_discrete else frozen.logpdf(values)
    return np.where(np.isnan(values), -np.inf, found)


def _log_copula(space: InputSpace, group: Group, columns: Columns) -> Floats:
    """The joint density of a group's continuous members, over the product of their own."""
    if group.kind == "ordered":
        values = np.column_stack([columns[name] for name in group.inputs])
        ascends = (np.diff(values, axis=1) >= 0).all(axis=1)
        return np.where(ascends, math.lgamma(len(group.inputs) + 1), -np.inf)
    unit = np.column_stack([space.by_name[name].cdf(columns[name]) for name in group.inputs])
    normal = special.ndtri(np.clip(unit, _EDGE, 1 - _EDGE))
    joint = stats.multivariate_normal(cov=group.matrix).logpdf(normal)
    return np.asarray(joint - stats.norm.logpdf(normal).sum(axis=1))
