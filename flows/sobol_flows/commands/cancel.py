"""`sobol cancel`."""

import time
from pathlib import Path

from sobol_flows.commands.terminal import note
from sobol_flows.session.campaign import find_campaign
from sobol_tasks.campaign.cancelling import asking_to_stop
from sobol_tasks.campaign.jobs import count_jobs, end_jobs, signal_jobs
from sobol_tasks.compute.queues.roster import Roster
from sobol_tasks.errors import CampaignBusy, PlatformError
from sobol_tasks.ledger.database import Ledger

# A driver first ends the fit that it is making, and then gives its solvers time to end.
_DRIVER_SECONDS = 600.0


def cancel(campaign: Path, directory: Path | None) -> None:
    """The study is not read, so a campaign can be cancelled whatever has been done to it."""
    folder = find_campaign(directory or campaign)
    with Ledger(folder) as reader, asking_to_stop(folder):
        if had_driver := reader.has_driver():
            note("Waiting for the driver to stop...")
        count = signal_jobs(reader)  # At once, since the driver may be slow to let go.
        with _taken_over(folder) as ledger:
            count += Roster(folder).end_leftovers()
            end_jobs(ledger)
            left = count_jobs(ledger, ask_queue=False)
    done = ["Stopped the driver and its runs."] if had_driver else []
    done += [f"Cancelled {count:,} {'job' if count == 1 else 'jobs'}."] if count else []
    print(*done or ["No driver is at work, and no job is out."])
    waiting = f", and collects {left['ended']:,} of them from their jobs" if left else ""
    if done or left:
        print(f"Finished runs are kept: `sobol run` goes on from there{waiting}.")


def _taken_over(folder: Path) -> Ledger:
    deadline = time.monotonic() + _DRIVER_SECONDS
    while time.monotonic() < deadline:
        try:
            return Ledger(folder, writer=True)
        except CampaignBusy:
            continue  # Each try waits for a moment.
    raise PlatformError(
        f"The driver of {folder} has not stopped within {_DRIVER_SECONDS / 60:g} minutes. End its "
        "process, and run `sobol cancel` again."
    )
