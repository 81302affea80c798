"""Serving a study on a cron schedule."""

import asyncio
import re
import sys
from pathlib import Path

from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.client.schemas.schedules import CronSchedule
from prefect.runner import Runner
from prefect.types.entrypoint import EntrypointType

from sobol_core.errors import InputError
from sobol_flows.flows import run_campaign
from sobol_flows.session.embedded import explained_api_failure, prefect_api
from sobol_flows.session.opening import campaign_folder
from sobol_flows.study.sections import Study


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
    with explained_api_failure(), prefect_api(scheduling=True):
        deployment = run_campaign.to_deployment(
            # The folder's name keeps apart the many studies that are called study.toml.
            name=re.sub(r"[^\w-]", "-", f"{folder.parent.name}-{folder.stem}"),
            schedules=[schedule],
            parameters={"study": str(study.path), "directory": str(folder), "workers": workers},
            concurrency_limit=ConcurrencyLimitConfig(
                limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
            ),
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        runner = Runner(name="sobol", pause_on_shutdown=True)
        runner.add_deployment(deployment)  # type: ignore[arg-type]
        print(f"Serving {study.path} on {cron!r}; results go to {folder}.", file=sys.stderr)
        asyncio.run(runner.start())
