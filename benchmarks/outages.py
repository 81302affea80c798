"""What outages, bad nodes and the model's own failures cost, with hour-long runs.

    python -m benchmarks.outages [--seeds 10]

The dispatcher, the ledger and the methods are the real ones. The cluster and its clock are
simulated, so that a campaign of days takes a second.
"""

import argparse
import heapq
import io
import itertools
import math
import random
import statistics
import tempfile
from contextlib import ExitStack, redirect_stderr
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from sobol_core.errors import ModelError
from sobol_core.loop.history import Stop
from sobol_flows.session.opening import open_session
from sobol_flows.study.sections import Study
from sobol_tasks.campaign.block_work import BlockWork
from sobol_tasks.campaign.evaluation import Evaluator
from sobol_tasks.compute import dispatch
from sobol_tasks.compute.pool import Limit, Pool
from sobol_tasks.compute.triage import evidence, outage, starts, waves
from sobol_tasks.compute.triage.record import NoRecord
from sobol_tasks.models.messages import Kill, Outcome, outcome_of
from sobol_tasks.publishing.results import read_results

HOUR = 3600.0
STUDY = """\
seed = {seed}
[model]
python = "model.py:simulate"
{model}
[inputs]
a = [0, 1]
b = [0, 1]
[compute]
patience = "{patience}"
{stage}
"""
SWEEP = "[sweep]\nruns = 300"
PCE = '[sensitivity]\nmethod = "pce"\ntolerance = 0\nmax_runs = 200'
EGO = '[calibration]\nminimize = "y"\ntolerance = 0\nmax_runs = 30\nbatch = 2'
NO_LICENCE, DIVERGED = "no licence", "the solver diverged"


class DriverKilled(BaseException):
    pass


@dataclass
class Cluster:
    """Its `outage` begins after so many starts and lasts so many seconds.

    The model fails where `a` is below `failing`. The platform's failures end with `last_words`,
    and meet a share of all starts, `refused`, at random. Finished attempts leave `receipts`.
    """

    workers: int = 1
    seed: int = 0
    failing: float = 0.0
    outage: tuple[float, float] = (math.inf, 0.0)
    refused: float = 0.0
    bad_node: str = ""
    last_words: str = NO_LICENCE
    walltime: float = math.inf
    kill_at_start: float = math.inf
    now: float = 0.0
    starts: int = 0
    hours: float = 0.0
    outage_ends: float = 0.0
    receipts: dict = field(default_factory=dict)

    def time(self):
        return self.now

    monotonic = time

    def run(self, a, b, host, timeout):
        self.starts += 1
        if self.starts == self.outage[0] + 1:
            self.outage_ends = self.now + self.outage[1]
        draw = random.Random(f"{self.seed} {a} {b}")
        duration = HOUR * draw.lognormvariate(0, 0.5)
        is_refused = random.Random(f"{self.seed} {self.starts}").random() < self.refused
        if self.now < self.outage_ends or host == self.bad_node or is_refused:
            return Outcome(error="exit 1", log=self.last_words, duration=draw.uniform(2, 6))
        if a < self.failing:
            return Outcome(error="exit 1", log=DIVERGED, duration=duration * draw.random() ** 3)
        if timeout and timeout < min(duration, self.walltime):
            return Outcome(error="timed out", duration=timeout)
        if duration > self.walltime:
            kill = Kill("walltime", self.walltime)
            return Outcome(error="walltime", duration=self.walltime, kill=kill, job="7")
        return outcome_of((a - 0.5) ** 2 + a * math.sin(3 * b), duration)


class SimulatedPool(Pool):
    """Four workers to a node. The clock jumps to the next run's end when the dispatcher waits."""

    starts_at_once = True

    def __init__(self, settings, cluster):
        super().__init__(settings)
        self.cluster, self.ends, self.numbers = cluster, [], itertools.count()
        self.wake, self.last_start = lambda: None, 0.0

    def slots(self):
        return {f"node{n // 4}/{n}": 1 for n in range(self.cluster.workers)}

    def host_of(self, worker):
        return worker.partition("/")[0]

    def limits(self):
        return {"walltime": Limit(self.cluster.walltime, "compute.walltime")}

    def start(self, worker, owner, recipe, batch, report):
        cluster, attempt = self.cluster, (batch.names[0], batch.attempts[0])
        outcome, end = cluster.receipts.get(attempt), cluster.now + 0.01
        self.last_start = cluster.now = cluster.now + 0.001  # No two runs start at one instant.
        if outcome is None:
            host, (a, b) = self.host_of(worker), (batch.columns[name][0] for name in "ab")
            outcome = cluster.run(a, b, host, recipe.timeout)
            outcome = outcome._replace(host=host, attempt=attempt[1])
            end += outcome.duration
            cluster.hours += outcome.duration / HOUR
        heapq.heappush(self.ends, (end, next(self.numbers), attempt, outcome, report))
        return lambda: None

    def keep_up(self, *, is_failing):
        cluster = self.cluster
        # Idle workers may be waiting for the next wave.
        step = 2 if cluster.now < self.last_start + 20 or not self.ends else 60
        if self.ends and self.ends[0][0] <= cluster.now + step:
            cluster.now, _, attempt, outcome, report = heapq.heappop(self.ends)
            if not outcome.kill:
                cluster.receipts.setdefault(attempt, outcome._replace(ended=cluster.now))
            if cluster.starts >= cluster.kill_at_start:
                cluster.kill_at_start = math.inf
                raise DriverKilled
            report([outcome])
        else:
            cluster.now += step
            self.wake()
        return True

    def close(self, owner):
        pass


def run_campaign(folder, cluster, stage=SWEEP, patience="12h", model=""):
    """One call, without Prefect. Returns the results."""
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text("def simulate(x): ...\n")
    text = STUDY.format(seed=cluster.seed, stage=stage, patience=patience, model=model)
    (folder / "study.toml").write_text(text)

    def open_pool(evaluator):
        pool = SimulatedPool(evaluator.compute, cluster)
        pool.wake = lambda: evaluator.dispatcher(0).wake()
        return pool

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(Evaluator, "_open_pool", open_pool))
        stack.enter_context(redirect_stderr(io.StringIO()))
        for module in (dispatch, evidence, outage, starts, waves):
            stack.enter_context(mock.patch.object(module, "time", cluster))
        session = stack.enter_context(open_session(Study.load(folder / "study.toml")))
        session.ledger.rows("PRAGMA synchronous = OFF")
        for analysis in session.analyses(session.stages[0].name):
            while not isinstance(opened := analysis.propose(for_workers=True), Stop):
                assert session.evaluator.evaluate(analysis, opened)
                analysis.estimate()
        return read_results(session.ledger)


class Trial(NamedTuple):
    """A disturbed campaign, against one in which every failure was believed at once."""

    differs: bool
    runs: int
    extra_starts: int
    extra_hours: float


@cache
def undisturbed(stage, seed, failing):
    """The results, and the solver's hours for them."""
    cluster = Cluster(workers=4, seed=seed, failing=failing)
    with (
        tempfile.TemporaryDirectory() as scratch,
        mock.patch.object(BlockWork, "record", return_value=NoRecord()),
    ):
        return run_campaign(Path(scratch), cluster, stage), cluster.hours


def trial(folder, stage=SWEEP, **faults):
    cluster = Cluster(**faults)
    expected, hours = undisturbed(stage, cluster.seed, cluster.failing)
    results = None
    while results is None:
        try:
            results = run_campaign(folder, cluster, stage)
        except DriverKilled:
            pass
        except ModelError:  # With no run to test by, the user has to wait for the outage's end.
            if not cluster.outage_ends:
                raise
            cluster.now, cluster.outage_ends = max(cluster.now, cluster.outage_ends), 0.0
    results["warnings"] = [text for text in results["warnings"] if "was avoided" not in text]
    results["runs"]["new"], runs = expected["runs"]["new"], expected["runs"]["total"]
    return Trial(results != expected, runs, cluster.starts - runs, cluster.hours - hours)


THIRD, OUTAGE = {"failing": 1 / 3}, {"outage": (100, 1200)}
SCENARIOS = {
    "The model fails in a third of its space": THIRD,
    "The model fails in two thirds": {"failing": 2 / 3},
    "An outage of 20 minutes": OUTAGE,
    "An outage of 10 seconds": {"outage": (100, 10)},
    "An outage from the first run": {"outage": (0, 1200)},
    "An outage before any run has ended": {"outage": (30, 1200)},
    "A third fails, and an outage": THIRD | OUTAGE,
    "The same, with one message for both": THIRD | OUTAGE | {"last_words": DIVERGED},
    "One start in ten is refused at random": {"refused": 0.1},
    "A bad node": {"bad_node": "node1"},
    "A third fails, and a bad node": THIRD | {"bad_node": "node1"},
    "`pce`: a third fails": THIRD | {"stage": PCE},
    "`pce`: an outage as a block begins": {"outage": (128, 1200), "stage": PCE},
    "EGO: a third fails": THIRD | {"stage": EGO},
}
WORKERS = (1, 8, 64)


def row(name, faults, seeds):
    """Extra starts as "mean (most)" for each number of workers."""
    cells, trials = [], []
    for workers in WORKERS:
        own = []
        for seed in () if workers == 1 and "bad_node" in faults else seeds:
            with tempfile.TemporaryDirectory() as scratch:
                own.append(trial(Path(scratch), workers=workers, seed=seed, **faults))
        extra = [each.extra_starts for each in own]
        cells.append(f"{statistics.mean(extra):.0f} ({max(extra)})" if own else "")
        trials += own
    runs = statistics.mean(each.runs for each in trials)
    hours = statistics.mean(each.extra_hours for each in trials)
    differ = f"{sum(each.differs for each in trials)} of {len(trials)}"
    return f"| {name} | {runs:.0f} | {' | '.join(cells)} | {hours:.1f} | {differ} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print("| Scenario | Runs | 1 worker | 8 | 64 | Extra hours | Results that differ |")
    print("|---|---|---|---|---|---|---|")
    for name, faults in SCENARIOS.items():
        print(row(name, faults, seeds), flush=True)
