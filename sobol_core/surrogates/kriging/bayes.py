"""Posterior means of the partial variances (Svenson et al., section 4)."""

from collections.abc import Sequence

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.surrogates.common.fitted import Part
from sobol_core.surrogates.kriging.fitted import FittedKriging


def expected_covariances(
    fit: FittedKriging, parts: Sequence[Part], integrated: bool = False
) -> Floats:
    """Theorem 1, (parts, q, q): E[V_u | runs] = V_u(predictor) + sigma^2 (prior_u - explained_u).

    The theorem takes the trend and the process variance as known. If `integrated`, they are
    averaged over their posterior instead.
    """
    model, anova = fit.model, fit.anova
    variances = np.atleast_1d(model.variance)
    # D of the theorem: the mean correlation between two independent values of each input.
    means = np.array(
        [w @ model.hyper.factor(i, x[:, None], x) @ w for i, (x, w) in enumerate(anova.measures)]
    )
    inside = np.array([means[list(part.columns)].prod() for part in parts])
    outside = [1 if part.total else np.delete(means, part.columns).prod() for part in parts]
    # What is left of the prior is a small difference, which must be right against the output.
    scale = model.values.var(axis=0).sum() / max(variances.sum(), np.finfo(float).tiny)
    taken, added = model.system.explained_weights()
    left = (1 - inside) * outside - anova.variances(taken, parts, scale).sum(axis=1)
    if integrated:
        left += anova.variances(added, parts, scale).sum(axis=1)
        freedom = model.system.degrees_of_freedom(restricted=True)
        variances = variances * freedom / max(freedom - 2, 1)
    return fit.covariances(parts) + np.maximum(left, 0)[:, None, None] * np.diag(variances)
