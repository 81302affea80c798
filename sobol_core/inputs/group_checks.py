"""Whether a group's members can be what the group says."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from sobol_core.errors import InputError, suggest
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.fractions import MOST_FRACTIONS, Fractions, sums_to_one
from sobol_core.inputs.groups import Group

# With less than this to share out, the fractions are constants in all but name.
_LEAST_ROOM = 1e-9


def check_group(
    group: Group, earlier: tuple[Group, ...], distributions: Mapping[str, Distribution]
) -> None:
    is_an_input = group.label in distributions and group.label not in group.inputs
    if is_an_input or any(other.label == group.label for other in earlier):
        raise InputError("another group or an input has this name; rename it.")
    taken = {name for other in earlier for name in other.inputs}
    for name in group.inputs:
        if name not in distributions:
            raise InputError(f"{name!r} is no varying input. {suggest(name, distributions)}")
        if name in taken:
            raise InputError(f"{name!r} is listed twice; keep it in one group.")
        taken.add(name)
        if group.separate and distributions[name].is_discrete:
            raise InputError(
                f"{name!r} is discrete, and only continuous members can have indices of their "
                "own; give it a continuous distribution, or remove this key.",
                "separate",
            )
    if group.kind == "ordered":
        members = [distributions[name] for name in group.inputs]
        if any(member.spec != members[0].spec for member in members):
            raise InputError("give the members of an ordered group the same distribution.")
        if any(one.nominal > other.nominal for one, other in pairwise(members)):
            raise InputError("make the members' nominal values ascend too.")


def as_fractions(members: Mapping[str, Distribution]) -> dict[str, Distribution]:
    """The members with nominal values that sum to 1. Those left at their middles give way."""
    if not 2 <= len(members) <= MOST_FRACTIONS:
        raise InputError(f"give from 2 to {MOST_FRACTIONS} fractions.")
    for name, member in members.items():
        if member.family != "uniform" or not 0 <= member.support[0] < member.support[1] <= 1:
            raise InputError(f"give {name!r} a plain range within 0 to 1, such as [0.1, 0.6].")
    fractions = Fractions.of(members.values())
    least, most = fractions.low.sum(), fractions.high.sum()
    if min(1 - least, most - 1) < _LEAST_ROOM:
        raise InputError(
            f"these fractions can sum to between {least:g} and {most:g}, which leaves them no "
            "room to vary around 1; widen their ranges."
        )
    given = np.array([member.nominal for member in members.values()])
    nominal = fractions.nearest(
        given[None], np.isclose(given, fractions.low + fractions.widths / 2)
    )
    if not sums_to_one(nominal).all():
        raise InputError("make the members' nominal values sum to 1.")
    pairs = zip(members.items(), nominal[0].tolist(), strict=True)
    return {name: replace(member, nominal=value) for (name, member), value in pairs}
