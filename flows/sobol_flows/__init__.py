"""Campaigns on real simulators: the study file, the Prefect flows and the `sobol` command."""

from typing import TYPE_CHECKING

from sobol_core.lazy import lazy_exports
from sobol_tasks.models.environment import set_default

if TYPE_CHECKING:
    from sobol_flows.blocks import ClusterSettings
    from sobol_flows.flows import (
        run_calibration,
        run_campaign,
        run_posterior,
        run_sensitivity,
        run_sweep,
    )
    from sobol_flows.session.campaign import Campaign, open_campaign
    from sobol_flows.study.sections import Study
    from sobol_flows.tasks import ask, evaluate, tell
    from sobol_tasks.errors import PlatformError

# Prefect reports usage by default, and decides when it is imported.
set_default("DO_NOT_TRACK", "1")
set_default("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
# The server that Prefect starts for a user's own flow often needs more than its default 20 s.
set_default("PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS", "180")
# threadpoolctl would set this when it is imported, and solvers would inherit it.
set_default("KMP_DUPLICATE_LIB_OK", "True")

__all__ = [
    "Campaign",
    "ClusterSettings",
    "PlatformError",
    "Study",
    "ask",
    "evaluate",
    "open_campaign",
    "run_calibration",
    "run_campaign",
    "run_posterior",
    "run_sensitivity",
    "run_sweep",
    "tell",
]

__getattr__ = lazy_exports(
    __name__,
    Campaign="sobol_flows.session.campaign",
    ClusterSettings="sobol_flows.blocks",
    PlatformError="sobol_tasks.errors",
    Study="sobol_flows.study.sections",
    ask="sobol_flows.tasks",
    evaluate="sobol_flows.tasks",
    open_campaign="sobol_flows.session.campaign",
    run_calibration="sobol_flows.flows",
    run_campaign="sobol_flows.flows",
    run_posterior="sobol_flows.flows",
    run_sensitivity="sobol_flows.flows",
    run_sweep="sobol_flows.flows",
    tell="sobol_flows.tasks",
)
