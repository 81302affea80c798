"""Serving a study on a cron schedule."""

import asyncio
import sys
from pathlib import Path

from prefect.client.schemas.schedules import CronSchedule
from prefect.runner import Runner
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, get_current_settings, temporary_settings
from prefect.types.entrypoint import EntrypointType

from sobol_core.errors import InputError
from sobol_flows.flows import run_campaign
from sobol_flows.session.artifacts import unique_name
from sobol_flows.session.embedded import prefect_api
from sobol_flows.session.link import is_api_failure
from sobol_flows.session.opening import campaign_folder
from sobol_flows.study.sections import Study
from sobol_tasks.errors import PlatformError

# Prefect's runner gives up after three failed polls, and takes its campaign down with it. With the
# pause doubling at each retry, these make one poll outlast an outage of weeks.
_RETRIES = 20
_MOST_PROCESSES = 2  # The campaign, and a run that finds it busy and ends.


def serve_study(
    study: Study, cron: str, timezone: str | None, directory: Path | None, workers: int | None
) -> None:
    """Blocks. Each scheduled run reads the study anew, and one that would overlap is dropped."""
    try:
        schedule = CronSchedule(cron=cron, timezone=timezone)
    except ValueError as error:
        if "timezone" in str(error).lower() and timezone:
            raise InputError(
                f"{timezone!r} is no zone; give one such as UTC.", "--timezone"
            ) from None
        raise InputError(
            f'{cron!r} is no cron expression; give five fields, as in "0 22 * * *".', "--cron"
        ) from None
    folder = campaign_folder(study, directory)
    patience = temporary_settings(set_defaults={PREFECT_CLIENT_MAX_RETRIES: _RETRIES})
    with prefect_api(scheduling=True), patience:
        # It has no concurrency limit, since Prefect kills a run whose lease it cannot renew.
        deployment = run_campaign.to_deployment(
            name=unique_name(f"{folder.parent.name} {folder.stem}", folder),
            schedules=[schedule],
            parameters={"study": str(study.path), "directory": str(folder), "workers": workers},
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        runner = Runner(name="sobol", limit=_MOST_PROCESSES, pause_on_shutdown=True)
        try:
            runner.add_deployment(deployment)  # type: ignore[arg-type]
        except Exception as error:
            if not is_api_failure(error):
                raise
            raise PlatformError(
                f"The Prefect server at {get_current_settings().api.url}, which is to keep the "
                f"schedule, does not answer ({error}). Start it, or unset PREFECT_API_URL."
            ) from None
        print(f"Serving {study.path} on {cron!r}; results go to {folder}.", file=sys.stderr)
        asyncio.run(runner.start())
