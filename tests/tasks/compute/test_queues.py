"""PBS, SGE and LSF, played by stand-in commands; and the rules that all queues share."""

import os
import signal
import time
from contextlib import contextmanager

import pytest

from benchmarks.services import MARK, wait_until
from sobol_tasks.compute.queues import pool as pool_module
from sobol_tasks.compute.queues.endings import job_ending
from sobol_tasks.compute.queues.kinds import QUEUES
from sobol_tasks.compute.queues.refusals import Refusals
from sobol_tasks.compute.queues.request import job_request
from sobol_tasks.compute.queues.worker_job import WorkerJob
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.errors import PlatformError
from sobol_tasks.models.messages import Kill, Outcome

# For each queue: its commands to submit, list and cancel; what the first prints; a job's log; and
# the list when job 901 is waiting and 902 is over.
STAND_INS = {
    "pbs": (
        ("qsub", "qstat", "qdel"),
        "$n.server",
        "$n.server.ER",
        "Job ID     Username Queue Jobname SessID NDS TSK Memory Time  S Time\n"
        "901.server me       workq sobol       --   1   1    2gb 00:30 Q   --\n"
        "902.server me       workq sobol     4242   1   1    2gb 00:30 C 00:01",
    ),
    "sge": (
        ("qsub", "qstat", "qdel"),
        "Your job $n (sobol) has been submitted",
        "sobol.o$n",
        "job-ID prior name user state submit/start at queue slots\n"
        "   901 0.555 sobol me  qw    01/02/2025 10:00:00       1",
    ),
    "lsf": (
        ("bsub", "bjobs", "bkill"),
        "Job <$n> is submitted to default queue <normal>.",
        "sobol-0-$n.err",
        "JOBID USER STAT QUEUE FROM_HOST EXEC_HOST JOB_NAME SUBMIT_TIME\n"
        "901   me   PEND normal login    -         sobol    Jan  2 10:00\n"
        "902   me   EXIT normal login    node1     sobol    Jan  2 10:00",
    ),
}
SUBMIT_LIMIT = "qsub: would exceed queue generic's per-user limit"
CUT_OFF = Outcome(error="its worker died", interrupted=True)


class StandIn:
    def __init__(self, project):
        self.project, self.folder = project, project.folder

    def command(self, name, text):
        self.project.write(f"bin/{name}", f"#!/bin/sh\ncd {self.folder}\n{text}\n").chmod(0o755)

    def calls(self, name):
        log = self.folder / f"{name}.log"
        return log.read_text().splitlines() if log.exists() else []

    @contextmanager
    def pool(self, cluster, on_submit, **keys):
        """`on_submit` is shell text, for which `$job` is the job's script and `$log` its log."""
        (submit, listing, cancel), answer, log, table = STAND_INS[cluster]
        self.command(
            submit,
            f'echo >> submit.log; n=$(wc -l < submit.log); job=job$n.sh; log="jobs/{log}"\n'
            f'cat $1 > $job\n{on_submit}\necho "{answer}"',
        )
        self.command(listing, f"test $1 = -f && exit 1\ncat <<END\n{table}\nEND")
        self.command(cancel, "echo $1 >> cancel.log")
        options = {"scheduler_options": {"host": "127.0.0.1"}, "nanny": False}
        options |= {"use_stdin": True, "lsf_units": "mb"} if cluster == "lsf" else {}
        settings = ComputeSettings(cluster=cluster, options=options, **keys)
        pool = pool_module.QueuePool(settings, self.folder, self.folder)
        try:
            yield pool
        finally:
            pool.close("test")


@pytest.fixture
def queue(project, monkeypatch):
    monkeypatch.setenv("PATH", f"{project.folder / 'bin'}:{os.environ['PATH']}")
    monkeypatch.setenv(MARK, str(project.folder))
    monkeypatch.setattr(pool_module, "_QUEUE_POLL_SECONDS", 0)
    return StandIn(project)


def tend_until(pool, condition, runs=1):
    def turn():
        pool.slots()
        pool.tend(runs, {}, 0.0)
        return condition()

    wait_until(turn, "the pool", 60)


@pytest.mark.parametrize("cluster", STAND_INS)
def test_jobs_that_die_at_start_up_end_the_wait_with_their_log(queue, cluster):
    with queue.pool(cluster, "bash $job 2> $log", setup=["absent-module load"]) as pool:
        assert QUEUES[cluster].living_jobs() == {"901": ""}
        with pytest.raises(PlatformError, match=r"(?s)5 jobs ended.*failed at: absent-module load"):
            tend_until(pool, lambda: False)
    assert len(queue.calls("submit")) == 5


def test_a_silent_queue_says_nothing_of_a_job_until_patience_ends(queue):
    with queue.pool("pbs", "", patience=0.3) as pool:
        queue.command("qstat", "exit 1")
        with pytest.raises(PlatformError, match=r"`qstat` has failed.*patience"):
            tend_until(pool, lambda: False)
    assert len(queue.calls("submit")) == 1


def test_a_job_in_an_error_state_is_taken_back(queue):
    with queue.pool("sge", "echo $n 0.5 sobol me Eqw 01/02/2025 > listed") as pool:
        queue.command("qstat", "cat listed")
        with pytest.raises(PlatformError, match="will not start them: Eqw"):
            tend_until(pool, lambda: False)
    assert queue.calls("cancel") == list("12345")


def test_lsf_gives_its_reason_for_a_refusal(queue):
    refusal = "echo 'absent: No such queue. Job not submitted.' >&2; exit 255"
    with queue.pool("lsf", refusal) as pool, pytest.raises(PlatformError, match="No such queue"):
        tend_until(pool, lambda: False)
    assert len(queue.calls("submit")) == 1


def test_a_submit_command_that_hangs_holds_nothing_up(queue):
    with queue.pool("pbs", "until test -e go; do sleep 0.05; done") as pool:
        pool.tend(1, {}, 0.0)
        pool.tend(1, {}, 0.0)
        queue.project.write("go", "")
    assert len(queue.calls("submit")) == 1
    assert queue.calls("cancel") == ["1"]


def test_a_job_is_held_as_long_as_it_queued_and_its_end_is_explained(queue, monkeypatch):
    monkeypatch.setattr(pool_module, "_SHORTEST_HOLD_SECONDS", 0)
    start = "(sleep 1; PBS_JOBID=$n.server setsid bash $job & echo $! > pid) > $log 2>&1 &"
    with queue.pool("pbs", start, walltime="1h") as pool:
        queue.command("qstat", "test $1 = -u && test ! -e over && echo 1.server me R 00:01")
        tend_until(pool, pool.slots)
        (worker,) = pool.slots()
        assert pool.hold_seconds > 1
        assert pool.host_of(worker) == os.uname().nodename
        pool.tend(0, {worker: 1}, 0.0)
        pool.tend(0, {}, 0.0)
        assert pool.slots(), "an idle job was given back at once"
        assert pool.tend(1, {worker: 1}, long_run=3000) == {worker}
        assert pool.explain(worker, CUT_OFF, 1.0).kill is None

        os.killpg(int((queue.folder / "pid").read_text()), signal.SIGKILL)
        queue.command("qstat", "")
        assert pool.explain(worker, CUT_OFF, 1.0).kill == Kill("lost")
        # An hour later, with no accounts to ask.
        now = time.monotonic
        with monkeypatch.context() as later:
            later.setattr(
                pool_module, "time", type("Clock", (), {"monotonic": lambda: now() + 3600})
            )
            whole, late = (pool.explain(worker, CUT_OFF, seconds) for seconds in (3590, 600))
        assert (whole.kill, whole.job, late.kill) == (Kill("walltime", 3600), "1", Kill("lost"))
        assert pool.limits()["walltime"] == (3600, "compute.walltime")

        pool.settings = pool.settings.model_copy(update={"idle_time": 0.5})
        assert pool.hold_seconds == 0.5


@pytest.mark.parametrize(
    ("cluster", "command", "record", "elapsed", "cause"),
    [
        ("slurm", "scontrol", "JobState=COMPLETING Reason=TimeLimit", 10, "walltime"),
        ("slurm", "sacct", "OUT_OF_MEMORY", 10, "memory"),
        ("slurm", "sacct", "NODE_FAIL", 3600, "lost"),
        ("slurm", "sacct", "CANCELLED by 1000", 3600, "lost"),
        ("slurm", "scontrol", "JobState=FAILED WorkDir=/home/TIMEOUT", 10, "lost"),
        ("pbs", "qstat", "    Exit_status = -29", 10, "walltime"),
        ("pbs", "qstat", "    Exit_status = -27", 10, "memory"),
        ("pbs", "qstat", "", 3599, "walltime"),
        ("pbs", "qstat", "", 3000, "lost"),
        (
            "sge",
            "qacct",
            "failed 37 : qmaster enforced h_rt, h_cpu, or h_vmem limit",
            3601,
            "walltime",
        ),
        ("sge", "qacct", "failed 37 : qmaster enforced h_rt, h_cpu, or h_vmem limit", 60, "memory"),
        (
            "lsf",
            "bjobs",
            f"Completed <exit>; TERM_RUN\n{' ' * 21}LIMIT: job killed",
            10,
            "walltime",
        ),
        ("lsf", "bhist", "Completed <exit>; TERM_MEMLIMIT: job killed", 10, "memory"),
    ],
)
def test_why_a_job_ended(queue, cluster, command, record, elapsed, cause):
    for each in QUEUES[cluster].describe_job:
        queue.command(each.split()[0], "exit 1")
    queue.command(command, f"cat <<END\n{record}\nEND")
    request = job_request(ComputeSettings(cluster=cluster, walltime="1h", memory_per_run="3GB"))
    limit = {"walltime": 3600, "memory": 3e9, "lost": None}[cause]
    assert job_ending(cluster, "7", elapsed, request)[0] == Kill(cause, limit)


def refused_calls(has_jobs, seconds, patience=1800):
    now, calls = 0.0, []
    refusals = Refusals(patience, lambda: now)
    while now < seconds:
        if refusals.may_submit():
            calls.append(now)
            refusals.refused(SUBMIT_LIMIT, has_jobs)
        now += 0.5
    return calls


def test_a_full_queue_is_asked_ever_more_rarely_and_only_an_idle_campaign_gives_up():
    assert len(refused_calls(True, 10)) == 3
    assert len(refused_calls(True, 3600)) < 40
    assert refused_calls(False, 1800)
    with pytest.raises(PlatformError, match=r"1800 s \(compute.patience\)"):
        refused_calls(False, 1801)


def test_a_job_that_is_too_large_is_not_taken_for_one_too_many():
    message = (
        "sbatch: error: AssocMaxWallDurationPerJobLimit\nsbatch: error: Batch job submission "
        "failed: Job violates accounting/QOS policy "
        "(job submit limit, user's size and/or time limits)"
    )
    with pytest.raises(PlatformError, match="refused a job"):
        Refusals(1800).refused(message, has_jobs=False)


def test_a_new_job_takes_any_run_but_one_that_was_long_held_does_not():
    job = WorkerJob(None, submitted=1, began=100, ready=110)
    assert not job.is_expiring(3600, long_run=3500, now=120)
    assert job.is_expiring(3600, long_run=1000, now=3000)
    assert not job.is_expiring(3600, long_run=100, now=3000)
