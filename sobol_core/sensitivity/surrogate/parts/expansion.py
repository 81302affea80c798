"""What `pce` and `kl` share: fixed batches, and the figures of an expansion."""

from typing import Any

import numpy as np
from pydantic import Field, JsonValue

from sobol_core.arrays import plain
from sobol_core.sensitivity.surrogate.parts.fitted_runs import FittedRuns
from sobol_core.sensitivity.surrogate.parts.method import Fitter
from sobol_core.sensitivity.surrogate.parts.question import IntervalSettings, S
from sobol_core.surrogates.expansions.expansion import Expansion
from sobol_core.surrogates.validation.output_fit import F

# The results list this many of an expansion's ANOVA terms, the largest first.
_LISTED_INTERACTIONS = 10
# They leave out those with less than this share of the variance.
_LEAST_LISTED_SHARE = 1e-4


class ExpansionSettings(IntervalSettings):
    batch: int | None = Field(
        None,
        ge=2,
        le=2000,
        description="Runs in each block; by default the blocks grow with the forecast.",
    )


class ExpansionFitter(Fitter[S, F]):
    def has_shapley(self, model: F | None = None) -> bool:
        return True

    def details(self, fitted: FittedRuns[S, Any]) -> dict[str, JsonValue]:
        """The surrogate's own figures, for the few columns that a report shows."""
        if self.question.space.separated:
            return {}  # The coefficients give the moments for independent inputs only.
        described = {}
        for name, (fit, place) in fitted.shown.items():
            expansion: Expansion = fit.model
            variances = expansion.interactions(fit.basis.loadings[:, place])
            whole = sum(variances.values())
            largest = sorted(variances, key=lambda names: -variances[names])
            described[name] = {
                "mean": fit.basis.outputs(expansion.mean)[place],
                "sd": fit.basis.scale[place] * np.sqrt(whole),
                "r2": fitted.r2(fit)[place],
                "terms": 1 + len(expansion.multi_indices),
                "interactions": [
                    {"inputs": names, "share": variances[names] / whole}
                    for names in largest[:_LISTED_INTERACTIONS]
                    if variances[names] > _LEAST_LISTED_SHARE * whole
                ],
            }
        return {"expansion": plain(described)}
