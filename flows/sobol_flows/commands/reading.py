"""`sobol status` and `sobol report`, which only read a campaign."""

from pathlib import Path

from sobol_flows.commands.terminal import note, print_results
from sobol_flows.session.campaign import find_campaign
from sobol_tasks.compute.queues.roster import Roster
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.jobs import JobTable
from sobol_tasks.publishing.results import read_results


def status(campaign: Path, as_json: bool) -> None:
    with Ledger(find_campaign(campaign)) as ledger:
        results, is_driven = read_results(ledger), ledger.has_driver()
        if JobTable(ledger).jobs() or Roster(ledger.folder).path.exists():
            _print_with_jobs(results, ledger, as_json)
        else:
            print_results(results, as_json)
    if results["status"] == "running":
        note("A driver is at work." if is_driven else "No driver is at work; `sobol run` goes on.")


def report(campaign: Path) -> None:
    from sobol_tasks.publishing.view import write_report

    with Ledger(find_campaign(campaign)) as ledger:
        print(write_report(ledger))


def _print_with_jobs(results: dict[str, object], ledger: Ledger, as_json: bool) -> None:
    from sobol_tasks.campaign.jobs import count_jobs, describe_jobs  # Slow to load.

    jobs = count_jobs(ledger)
    print_results(results | {"jobs": jobs} if as_json and jobs else results, as_json)
    if jobs and not as_json:
        print(describe_jobs(jobs))
        if not jobs["answered"]:
            note("The queue does not answer here, so some of these jobs may have ended.")
