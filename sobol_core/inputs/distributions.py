"""One input's probability distribution."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from pydantic import JsonValue
from scipy import stats

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, suggest

# An unbounded distribution is cut here, so that the cube's faces map to finite values.
_TAIL = 1e-12
# Methods that sum over a discrete distribution's values list them all.
MAX_ATOMS = 100_000


@dataclass(frozen=True, eq=False)
class Distribution:
    """A frozen `scipy.stats` distribution, with what a study adds to it.

    `spec` is plain data that identifies the distribution. A categorical input is held as the
    position of its value in `labels`, and so is its `nominal`.
    """

    frozen: Any
    spec: Mapping[str, JsonValue]
    nominal: float
    labels: tuple[Any, ...] | None = None

    @cached_property
    def family(self) -> str:
        """SciPy's name for it, such as `uniform`, `norm` or `randint`; or `categorical`."""
        return "categorical" if self.labels is not None else str(self.frozen.dist.name)

    @cached_property
    def is_discrete(self) -> bool:
        return isinstance(self.frozen.dist, stats.rv_discrete)

    @cached_property
    def support(self) -> tuple[float, float]:
        low, high = self.frozen.support()
        # SciPy's loc + scale can round past the bound that was written; randint's is exclusive.
        written = None if self.is_discrete else self.spec.get("high")
        return float(low), float(cast(float, high if written is None else written))

    def ppf(self, unit: Floats) -> Floats:
        low, high = self.support
        if self.family == "uniform":
            return np.minimum(low + (high - low) * unit, high)
        # SciPy puts a discrete distribution's quantile 0 one below its support.
        lowest = _TAIL if self.is_discrete or np.isinf(low) else 0.0
        unit = np.clip(unit, lowest, 1 - _TAIL if np.isinf(high) else 1.0)
        return np.clip(self.frozen.ppf(unit), low, high)

    def cdf(self, values: Floats) -> Floats:
        """The place in [0, 1]; for a discrete value, the middle of its own interval."""
        if self.family == "uniform":
            low, high = self.support
            return np.clip((values - low) / (high - low), 0.0, 1.0)
        below = self.frozen.cdf(values)
        return below - self.frozen.pmf(values) / 2 if self.is_discrete else below

    def has_few_values(self, most: int = MAX_ATOMS) -> bool:
        return self.is_discrete and bool(np.ptp(self.ppf(np.array([0.0, 1.0]))) < most)

    def atoms(self) -> tuple[Floats, Floats]:
        """A discrete distribution's values and their probabilities."""
        low, high = self.ppf(np.array([0.0, 1.0]))
        if high - low >= MAX_ATOMS:
            raise InputError(
                f"a discrete distribution with over {MAX_ATOMS:,} values is too wide for this "
                "method; use a continuous distribution and round in the model."
            )
        values = np.arange(low, high + 1)
        weights = self.frozen.pmf(values)
        return values[weights > 0], weights[weights > 0] / weights.sum()

    def decode(self, values: Floats) -> np.ndarray:
        """The values as the model gets them: floats, integers or labels."""
        if self.labels is not None:
            one_type = len({type(label) for label in self.labels}) == 1
            return np.array(self.labels, dtype=None if one_type else object)[values.astype(int)]
        return values.astype(np.int64) if self.is_discrete else np.array(values)

    def encode(self, value: Any) -> float:
        """The inverse of `decode`, for one value."""
        if self.labels is not None:
            if value not in self.labels:
                choices = suggest(value, map(str, self.labels))
                raise InputError(f"{value!r} is not one of this input's values. {choices}")
            return float(self.labels.index(value))
        if isinstance(value, bool) or not isinstance(value, int | float | np.number):
            raise InputError(f"give a number, not {value!r}.")
        if not np.isfinite(value) or (self.is_discrete and float(value) % 1):
            kind = "whole" if self.is_discrete else "finite"
            raise InputError(f"give a {kind} number, not {value}.")
        return float(value)
