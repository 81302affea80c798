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
from pathlib import Path
from unittest import mock

from sobol_core.errors import ModelError
from sobol_core.loop.history import Stop
from sobol_flows.session.opening import open_session
from sobol_flows.study.sections import Study
from sobol_tasks.campaign.evaluation import Evaluator
from sobol_tasks.compute import dispatch
from sobol_tasks.compute.pool import Limit, Pool
from sobol_tasks.compute.triage import outage, triage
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
NO_LICENCE, DIVERGED = "no licence", "the solver diverged"


class DriverKilled(BaseException):
    pass


@dataclass
class Cluster:
    """Its `outage` begins after so many starts and lasts so many seconds.

    The model fails where `a` is below `failing`. The
    platform's failures end with `last_words`. Finished attempts leave `receipts`.
    """

    workers: int = 1
    seed: int = 0
    failing: float = 0.0
    outage: tuple[float, float] = (math.inf, 0.0)
    bad_node: str = ""
    last_words: str = NO_LICENCE
    walltime: float = math.inf
    kill_at_start: float = math.inf
    now: float = 0.0
    starts: int = 0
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
        if self.now < self.outage_ends or host == self.bad_node:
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

    def __init__(self, settings, cluster):
        super().__init__(settings)
        self.cluster, self.ends, self.numbers = cluster, [], itertools.count()
        self.wake = lambda: None

    def slots(self):
        return {f"node{n // 4}/{n}": 1 for n in range(self.cluster.workers)}

    def host_of(self, worker):
        return worker.partition("/")[0]

    def limits(self):
        return {"walltime": Limit(self.cluster.walltime, "compute.walltime")}

    def start(self, worker, owner, recipe, batch, report):
        cluster, attempt = self.cluster, (batch.names[0], batch.attempts[0])
        outcome, end = cluster.receipts.get(attempt), cluster.now + 0.01
        if outcome is None:
            host, (a, b) = self.host_of(worker), (batch.columns[name][0] for name in "ab")
            outcome = cluster.run(a, b, host, recipe.timeout)._replace(host=host)
            end += outcome.duration
        heapq.heappush(self.ends, (end, next(self.numbers), attempt, outcome, report))
        return lambda: None

    def keep_up(self, *, is_failing):
        cluster = self.cluster
        if self.ends and self.ends[0][0] <= cluster.now + 60:
            cluster.now, _, attempt, outcome, report = heapq.heappop(self.ends)
            if not outcome.kill:
                cluster.receipts.setdefault(attempt, outcome._replace(ended=cluster.now))
            if cluster.starts >= cluster.kill_at_start:
                cluster.kill_at_start = math.inf
                raise DriverKilled
            report([outcome])
        else:
            cluster.now += 60 if self.ends else 2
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
        for module in (dispatch, outage, triage):
            stack.enter_context(mock.patch.object(module, "time", cluster))
        session = stack.enter_context(open_session(Study.load(folder / "study.toml")))
        session.ledger.rows("PRAGMA synchronous = OFF")
        for analysis in session.analyses(session.stages[0].name):
            while not isinstance(opened := analysis.propose(for_workers=True), Stop):
                assert session.evaluator.evaluate(analysis, opened)
                analysis.estimate()
        return read_results(session.ledger)


def trial(root, stage=SWEEP, **faults):
    """Whether the results differ from the true ones, and the starts beyond their runs."""
    cluster = Cluster(**faults)
    calm = Cluster(workers=4, seed=cluster.seed, failing=cluster.failing)
    expected = run_campaign(root / "calm", calm, stage)
    results = None
    while results is None:
        try:
            results = run_campaign(root / "disturbed", cluster, stage)
        except DriverKilled:
            pass
        except ModelError:  # With no run to test by, the user has to wait for the outage's end.
            if not cluster.outage_ends:
                raise
            cluster.now, cluster.outage_ends = max(cluster.now, cluster.outage_ends), 0.0
    results["warnings"] = [text for text in results["warnings"] if "was avoided" not in text]
    results["runs"]["new"] = expected["runs"]["new"]
    return results != expected, cluster.starts - expected["runs"]["total"]


SCENARIOS = {
    "The model fails in a third of its space": {"failing": 1 / 3},
    "The model fails in two thirds": {"failing": 2 / 3},
    "An outage of 20 minutes": {"outage": (100, 1200)},
    "An outage of 10 seconds": {"outage": (100, 10)},
    "A third fails, and an outage of 20 minutes": {"failing": 1 / 3, "outage": (100, 1200)},
    "The same, with one message for both": {
        "failing": 1 / 3,
        "outage": (100, 1200),
        "last_words": DIVERGED,
    },
    "A bad node": {"bad_node": "node1"},
    "A third fails, and a bad node": {"failing": 1 / 3, "bad_node": "node1"},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print("| Scenario | 1 worker | 8 | 32 | Results that differ |\n|---|---|---|---|---|")
    for name, faults in SCENARIOS.items():
        cells, differ = [], []
        for workers in (1, 8, 32):
            extra = []
            for seed in () if workers == 1 and "bad_node" in faults else seeds:
                with tempfile.TemporaryDirectory() as scratch:
                    differs, starts = trial(Path(scratch), workers=workers, seed=seed, **faults)
                differ.append(differs)
                extra.append(starts)
            cells.append(f"{statistics.mean(extra):.0f} ({max(extra)})" if extra else "")
        print(f"| {name} | {' | '.join(cells)} | {sum(differ)} of {len(differ)} |", flush=True)
