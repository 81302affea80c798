"""A group whose members have their own indices, as screening sees it: whole."""

from dataclasses import replace

import numpy as np

from sobol_core.inputs.space import InputSpace
from sobol_core.results.indices import Indices, Term


def with_groups_whole(indices: Indices, space: InputSpace) -> Indices:
    """The members' indices replaced by what they show of their group's.

    A group's index is at least each member's of the same kind, and its total index is at least
    those of every kind. They set it no upper bound: two members that nearly copy each other both
    have a total index near 0, whatever they do.
    """
    if not space.separated or not indices.terms:
        return indices
    owners = {name: group.label for group in space.separated for name in group.inputs}
    places: dict[Term, list[int]] = {}
    for place, (kind, (name,)) in enumerate(indices.terms):
        places.setdefault(Term(kind, (owners.get(name, name),)), []).append(place)
    for group in space.separated:
        if (total := Term("total", (group.label,))) in places:
            places[total] = [
                k for k, term in enumerate(indices.terms) if term.inputs[0] in group.inputs
            ]
    estimate, low, high = (
        np.column_stack([figures[:, own].max(axis=1) for own in places.values()])
        for figures in (indices.estimate, indices.low, indices.high)
    )
    high[:, [len(own) > 1 for own in places.values()]] = 1
    return replace(indices, terms=tuple(places), estimate=estimate, low=low, high=high)
