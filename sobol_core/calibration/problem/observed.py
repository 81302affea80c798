"""One output's observations, and how a simulation is compared with them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.calibration.problem.autocorrelation import lags_between
from sobol_core.inputs.distributions import Distribution


@dataclass(frozen=True, eq=False)
class Observed:
    """The k observations of one output that count: no gaps, no warm-up, no zero weights.

    `steps` are places in the series; for a number they are all 0, one for each replicate. `rows`
    are the table's, and `places` are on the series' axis, if the observations were matched to it.

    `values` are as the user gave them. If `is_log`, their logarithms are compared, and the errors
    are those of the logarithms. An output with an `error_prior` has no `errors`.
    """

    output: str
    is_series: bool
    steps: Integers
    columns: Integers
    values: Floats
    errors: Floats | None
    weights: Floats
    rows: Integers
    places: Floats | None = None
    is_log: bool = False
    error_prior: Distribution | None = None

    @cached_property
    def precisions(self) -> Floats:
        """The factor of each squared difference. A prior on the error counts as its median."""
        if self.error_prior is not None:
            return self.weights / self.error_prior.frozen.median() ** 2
        return self.weights if self.errors is None else self.weights / self.errors**2

    @cached_property
    def order(self) -> Integers:
        """Sorts the observations by place, or else by step."""
        return np.argsort(self._positions, kind="stable")

    @cached_property
    def lags(self) -> Floats:
        """The k - 1 distances between the sorted observations, as `lags_between` gives them."""
        return lags_between(self._positions[self.order])

    def on_scale(self, values: Floats) -> Floats:
        """Values of this output as they are compared; not finite where there is no logarithm."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(values) if self.is_log else values

    def differences(self, simulated: Floats) -> Floats:
        """`simulated` (n, k) less the observations, on the scale on which they are compared."""
        return self.on_scale(simulated) - self.on_scale(self.values)

    @property
    def _positions(self) -> Floats:
        return self.steps.astype(float) if self.places is None else self.places


def series_places(parts: Sequence[Observed]) -> Iterator[tuple[Observed, Integers]]:
    """Each series, and where its residuals stand among those of all `parts`, step by step."""
    first = 0
    for part in parts:
        if part.is_series:
            yield part, first + np.arange(len(part.values))[part.order]
        first += len(part.values)
