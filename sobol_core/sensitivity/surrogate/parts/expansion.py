"""What `pce` and `kl` share: Shapley effects, fixed batches, and the figures of an expansion."""

from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np
from pydantic import Field

from sobol_core.loop.history import History
from sobol_core.results.indices import Estimate
from sobol_core.sensitivity.surrogate.parts.own_interval import (
    OwnIntervalMethod,
    OwnIntervalSettings,
)
from sobol_core.surrogates.expansions.expansion import Expansion
from sobol_core.surrogates.validation.diagnostics import shown_columns

_LISTED_INTERACTIONS = 10
_LEAST_LISTED_SHARE = 1e-4


class ExpansionSettings(OwnIntervalSettings):
    batch: int | None = Field(
        None,
        ge=2,
        le=2000,
        description="Runs in each block; by default the blocks grow with the forecast.",
    )


S = TypeVar("S", bound=ExpansionSettings)


class ExpansionMethod(OwnIntervalMethod[S]):
    kinds = (*OwnIntervalMethod.kinds, "shapley")

    def next_size(self, history: History) -> int:
        if self.settings.batch is None:
            return super().next_size(history)
        return min(history.runs + self.settings.batch, self.most_runs)

    def compute(self, history: History) -> Estimate:
        estimate = super().compute(history)
        details = {**estimate.details, "expansion": self._describe(history)}
        return replace(estimate, details=details)

    def _describe(self, history: History) -> dict[str, dict[str, Any]]:
        """The surrogate's own figures, for the few columns that a report shows."""
        fits, described = self.fits(history), {}
        shown = shown_columns([fit.basis for fit in fits], history.layout)
        for fit in fits:
            expansion, basis = cast(Expansion, fit.fit), fit.basis
            r2 = self.r2(history, fit)
            for place in np.flatnonzero(np.isin(basis.columns, shown)):
                variances = expansion.interactions(basis.loadings[:, place])
                whole = sum(variances.values())
                largest = sorted(variances, key=lambda names: -variances[names])
                described[history.layout.columns[basis.columns[place]]] = {
                    "mean": float(basis.outputs(expansion.mean)[place]),
                    "sd": float(basis.scale[place] * np.sqrt(whole)),
                    "r2": float(r2[place]),
                    "terms": 1 + len(expansion.multi_indices),
                    "interactions": [
                        {"inputs": list(names), "share": variances[names] / whole}
                        for names in largest[:_LISTED_INTERACTIONS]
                        if variances[names] > _LEAST_LISTED_SHARE * whole
                    ],
                }
        return described
