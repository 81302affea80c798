"""What the indices mean when inputs depend on each other, as the results carry it."""

from collections.abc import Iterable, Mapping
from typing import Any

MEANINGS = {
    "shapley": "A Shapley effect is an input's fair share of the variance, with what it has in "
    "common with others split between them; these add up to 1.",
    "first": "A first-order index is the full one: what knowing the input would remove, including "
    "all that it tells of the others.",
    "total": "A total index is the independent one: what is left when all the others are known, "
    "so it can be below the first-order index, and near 0 for an input that matters.",
}


def dependence_details(names: Iterable[str]) -> dict[str, Any]:
    """The keys of `details` for indices of the dependent inputs `names`."""
    return {"dependent": list(names), "meanings": dict(MEANINGS)}


def dependent_inputs(details: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(details.get("dependent", ()))
