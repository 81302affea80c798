"""Whose a failure is: the real dispatcher and ledger, with hour-long runs on a simulated clock."""

import sqlite3
from collections import Counter
from contextlib import closing
from unittest import mock

import pytest

from benchmarks.outages import (
    DIVERGED,
    HOUR,
    NO_LICENCE,
    Cluster,
    SimulatedPool,
    run_campaign,
    trial,
    undisturbed,
)
from sobol_flows import open_campaign
from sobol_flows.commands import running
from sobol_tasks.campaign.block_work import BlockWork
from sobol_tasks.compute.pool import Limit
from sobol_tasks.compute.triage.record import NoRecord
from sobol_tasks.errors import PlatformError
from sobol_tasks.models.messages import Kill, Outcome

SWEEP = "[sweep]\nruns = 90"
SEARCH = '[calibration]\nminimize = "y"\ntolerance = 0\nmax_runs = 11\ninitial_runs = 8'
FIT = "[calibration]\nobservations.values.y = [0.3, 0.2, 0.1]\nmax_runs = 30"


def failing_starts(cluster, numbers):
    solve = cluster.run

    def run(*arguments):
        outcome = solve(*arguments)
        return Outcome(error="no seat", duration=3) if cluster.starts in numbers else outcome

    return mock.patch.object(cluster, "run", run)


@pytest.mark.parametrize(
    "faults",
    [
        {"outage": (30, 1200)},
        {"outage": (70, 1200), "workers": 64},
        {"outage": (10, 1200), "workers": 64},
        {"outage": (30, 1), "failing": 1 / 3},
        {"outage": (0, 5)},
        {"outage": (0, 1200), "workers": 64},
        {"outage": (89, 600), "failing": 1 / 3},
        {"outage": (30, 1200), "kill_at_start": 32},
        {"outage": (60, 1200), "failing": 1 / 3, "last_words": DIVERGED},
        {"outage": (60, 45), "failing": 1 / 3, "last_words": DIVERGED},
        {"outage": (26, 10), "bad_node": "node1", "workers": 16},
    ],
    ids=str,
)
def test_an_outage_changes_no_result_and_wastes_few_starts(tmp_path, faults):
    differs, _, extra_starts, _ = trial(tmp_path, SWEEP, **faults)
    assert not differs
    assert 0 < extra_starts <= 30


def test_an_outage_in_a_search_of_one_run_a_block_changes_no_result(tmp_path):
    differs, _, extra_starts, _ = trial(tmp_path, SEARCH, outage=(9, 1))
    assert (differs, extra_starts) == (False, 2)  # The failure, and one test.


@pytest.mark.parametrize("faults", [{"outage": (0, 5)}, {"failing": 0.6}], ids=str)
def test_a_fit_whose_first_runs_all_fail_ends_as_an_undisturbed_one(tmp_path, monkeypatch, faults):
    monkeypatch.setattr(Cluster, "model", lambda _, a, b: [a * b, a - b, b**2])
    cluster = Cluster(workers=4, **faults)
    results = run_campaign(tmp_path, cluster, FIT)
    assert results["calibration"] == undisturbed(FIT, 0, cluster.failing)[0]["calibration"]
    assert bool(results["runs"]["failed"]) == ("failing" in faults)
    assert run_campaign(tmp_path, cluster, FIT)["runs"]["new"] == 0


@pytest.mark.parametrize("workers", [1, 16])
def test_a_model_that_fails_in_a_third_of_its_space_is_no_outage(tmp_path, workers):
    cluster = Cluster(workers=workers, failing=1 / 3)
    results = run_campaign(tmp_path, cluster, SWEEP, patience="0s")
    assert results == undisturbed(SWEEP, 0, 1 / 3)[0]
    assert results["runs"] == {"total": 90, "new": 90, "failed": 30}
    others = " ".join(open_campaign(tmp_path / "study.campaign").table()["other_attempts"])
    assert cluster.starts - 90 == others.count(" on node") <= 9


def test_a_licence_that_is_refused_twice_by_chance_is_not_taken_for_the_model(tmp_path):
    cluster = Cluster()
    with failing_starts(cluster, {5, 7, 12, 14, 20, 30}):  # Starts 7 and 14 are repeats.
        assert run_campaign(tmp_path, cluster, "[sweep]\nruns = 30")["runs"]["failed"] == 0


def test_an_outage_in_the_second_repeat_of_a_models_failure_is_not_confirmed_by_it(tmp_path):
    cluster, attempts = Cluster(failing=1 / 3), Counter()
    solve = cluster.run

    def run(a, b, *rest):
        attempts[a, b] += 1
        if not (outcome := solve(a, b, *rest)).error:
            return outcome
        # Quick failures are those that get a second repeat.
        return outcome._replace(duration=3, log=NO_LICENCE if attempts[a, b] == 3 else DIVERGED)

    with mock.patch.object(cluster, "run", run):
        run_campaign(tmp_path, cluster, "[sweep]\nruns = 30")
    assert max(attempts.values()) >= 3
    with closing(sqlite3.connect(tmp_path / "study.campaign/ledger.sqlite")) as ledger:
        logs = ledger.execute("SELECT DISTINCT log FROM runs WHERE status = 'failed'").fetchall()
    assert logs == [(DIVERGED,)]


@pytest.mark.parametrize("last_failure", [1000, 100])
def test_retry_remakes_only_what_the_study_needs(tmp_path, last_failure):
    stage, model = '[sensitivity]\nmethod = "pce"\nmax_runs = 150', "give_up_after = 1000"
    expected, cluster = undisturbed(stage, 0, 0.0)[0], Cluster()
    # As a release that could not tell an outage stored it.
    with (
        failing_starts(cluster, range(11, last_failure)),
        mock.patch.object(BlockWork, "record", return_value=NoRecord()),
    ):
        spoilt = run_campaign(tmp_path, cluster, stage, model=model)
    needed = expected["runs"]["total"]
    assert spoilt["runs"]["failed"] > needed

    with mock.patch.object(running, "_run_flow"):
        running.run(tmp_path / "study.toml", None, None, as_json=True, retry=True)
    for new in (needed - 10, 0):
        results = run_campaign(tmp_path, cluster, stage, model=model)
        assert (results["runs"]["new"], results["sensitivity"]) == (new, expected["sensitivity"])


def test_a_bad_node_is_avoided_also_by_the_next_call_and_the_results_say_so(tmp_path):
    cluster = Cluster(workers=8, bad_node="node0")
    results = run_campaign(tmp_path, cluster, SWEEP)
    assert results["runs"]["failed"] == 0
    assert "The node node0 failed runs that others finished" in results["warnings"][0]
    starts = cluster.starts
    assert run_campaign(tmp_path, cluster, "[sweep]\nruns = 180")["runs"]["failed"] == 0
    assert cluster.starts == starts + 90


@pytest.mark.parametrize("cure", ["walltime", "timeout"])
def test_a_walltime_kill_is_named_and_not_paid_for_again_unchanged(tmp_path, cure):
    cluster = Cluster(workers=4, walltime=2 * HOUR)
    for _ in range(2):
        starts = cluster.starts
        with pytest.raises(PlatformError, match=r"7200 s on node0, in job 7.*compute\.walltime"):
            run_campaign(tmp_path, cluster, SWEEP)
    assert cluster.starts == starts
    finished = len(cluster.receipts)

    if cure == "walltime":
        cluster.walltime = 100 * HOUR
    results = run_campaign(tmp_path, cluster, SWEEP, model="timeout = 7000" * (cure == "timeout"))
    assert results["runs"]["new"] == 90 - finished
    assert bool(results["runs"]["failed"]) == (cure == "timeout")


def test_a_memory_kill_is_paid_for_once_for_each_limit(tmp_path):
    cluster = Cluster()
    killed = Outcome(error="out of memory", duration=60, kill=Kill("memory", None))
    with mock.patch.object(cluster, "run", return_value=killed) as run:
        for gigabytes, starts in ((2, 1), (2, 1), (4, 2)):
            limits = {"memory": Limit(gigabytes * 1e9, "compute.memory_per_run")}
            message = rf"limit of {gigabytes} GB on node0.*raise compute\.memory_per_run"
            with (
                mock.patch.object(SimulatedPool, "limits", return_value=limits),
                pytest.raises(PlatformError, match=message),
            ):
                run_campaign(tmp_path, cluster, SWEEP)
            assert run.call_count == starts
