"""The bootstrap intervals of `estimators.bootstrap`."""

from sobol_core.estimators.bootstrap import bca_interval, percentile_interval

__all__ = ["bca_interval", "percentile_interval"]
