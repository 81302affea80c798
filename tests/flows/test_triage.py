"""Whose a failure is: the real dispatcher and ledger, with hour-long runs on a simulated clock."""

from unittest import mock

import pytest

from benchmarks.outages import (
    DIVERGED,
    HOUR,
    Cluster,
    SimulatedPool,
    run_campaign,
    trial,
    undisturbed,
)
from sobol_flows import open_campaign
from sobol_tasks.compute.pool import Limit
from sobol_tasks.errors import PlatformError
from sobol_tasks.models.messages import Kill, Outcome

SWEEP = "[sweep]\nruns = 90"
SEARCH = '[calibration]\nminimize = "y"\ntolerance = 0\nmax_runs = 11\ninitial_runs = 8'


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


@pytest.mark.parametrize("workers", [1, 16])
def test_a_model_that_fails_in_a_third_of_its_space_is_no_outage(tmp_path, workers):
    cluster = Cluster(workers=workers, failing=1 / 3)
    results = run_campaign(tmp_path, cluster, SWEEP, patience="0s")
    assert results == undisturbed(SWEEP, 0, 1 / 3)[0]
    assert results["runs"] == {"total": 90, "new": 90, "failed": 30}
    others = " ".join(open_campaign(tmp_path / "study.campaign").table()["other_attempts"])
    assert cluster.starts - 90 == others.count(" on node") <= 9


def test_a_licence_that_is_refused_twice_by_chance_is_not_taken_for_the_model(tmp_path):
    cluster, refused = Cluster(), {5, 7, 12, 14, 20, 30}  # Starts 7 and 14 are repeats.
    solve = cluster.run

    def run(*arguments):
        outcome = solve(*arguments)
        return Outcome(error="no seat", duration=3) if cluster.starts in refused else outcome

    with mock.patch.object(cluster, "run", run):
        assert run_campaign(tmp_path, cluster, "[sweep]\nruns = 30")["runs"]["failed"] == 0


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
