"""`sobol status`, `report`, `export` and `analyze`: the commands that make no run."""

from argparse import Namespace

from sobol_flows.commands import analyze as table_analysis
from sobol_flows.commands.terminal import note, print_results
from sobol_flows.session.campaign import find_campaign
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.publishing.results import read_results


def status(options: Namespace) -> None:
    with Ledger(find_campaign(options.campaign)) as ledger:
        results, is_driven = read_results(ledger), ledger.has_driver()
    print_results(results, options.json)
    if results["status"] == "running":
        note("A driver is at work." if is_driven else "No driver is at work; `sobol run` goes on.")


def report(options: Namespace) -> None:
    from sobol_tasks.publishing.view import write_report

    with Ledger(find_campaign(options.campaign)) as ledger:
        print(write_report(ledger))


def export(options: Namespace) -> None:
    from sobol_tasks.publishing.export import export_runs

    with Ledger(find_campaign(options.campaign)) as ledger:
        count = export_runs(ledger, options.file)
        if ledger.value("SELECT count(DISTINCT generation) FROM runs") > 1:
            note("These runs come from several models; the column `model` tells them apart.")
    print(f"Wrote {count:,} runs to {options.file}")


def analyze(options: Namespace) -> None:
    print_results(table_analysis.run(options), options.json)
