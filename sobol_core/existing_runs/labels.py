"""A column of labels, which files and spreadsheets may have spelt in other ways."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, suggest


def label_positions(cells: pd.Series, labels: Sequence[Any]) -> Floats:
    """Each cell's place among `labels`; NaN for an empty cell, unless a label is empty too.

    Text finds the label spelt just so. Otherwise a cell finds the one label that it equals up to
    case, padding, or the way of writing a number or a date: 1 finds "01", and "TRUE" finds True.
    """
    exact = {str(label): place for place, label in enumerate(labels)}
    alike: dict[Hashable, list[int]] = {}
    for place, label in enumerate(labels):
        alike.setdefault(_meaning(label), []).append(place)

    def position(value: Any) -> int:
        if isinstance(value, str) and value in exact:
            return exact[value]
        places = alike.get(_meaning(value), [])
        places = [place for place in places if labels[place] == value] or places
        if not places and not isinstance(value, str):  # 1 for True, and the reverse.
            places = [place for place, label in enumerate(labels) if label == value]
        if len(places) > 1:
            one, other = (labels[place] for place in places[:2])
            raise InputError(
                f"the table holds {value!r}, which may be {one!r} or {other!r}; spell it as the "
                "study does, in a column of text."
            )
        if not places:
            choices = suggest(value, map(str, labels))
            raise InputError(f"the table holds {value!r}, which is none of its values. {choices}")
        return places[0]

    codes, values = pd.factorize(cells)
    blank = alike.get("", [])
    empty = blank[0] if len(blank) == 1 else np.nan
    return np.array([*map(position, values.tolist()), empty], dtype=float)[codes]


def one_spelling(cells: pd.Series) -> tuple[pd.Series, list[list[str]]]:
    """Labels that differ only in case or padding, spelt in their commonest way; and those sets."""
    counts = cells.astype(object).value_counts()
    spellings: dict[str, list[str]] = {}
    for label in sorted(counts.index, key=lambda label: (-counts.at[label], str(label))):
        if isinstance(label, str):
            spellings.setdefault(_folded(label), []).append(label)
    merged = [ways for ways in spellings.values() if len(ways) > 1]
    commonest = {way: ways[0] for ways in merged for way in ways}
    if merged:
        cells = cells.astype(object).map(lambda cell: commonest.get(cell, cell))
    return cells, merged


def _folded(text: str) -> str:
    return " ".join(text.casefold().split())


def _meaning(value: Any) -> Hashable:
    text = _folded(str(value)).removesuffix(" 00:00:00")
    with suppress(ValueError):
        if "_" not in text and np.isfinite(number := float(text.replace(",", "."))):
            return number
    return text
