"""How busy `auto` keeps 32 slots with and without `run_ahead`, when run times are lognormal.

    python -m benchmarks.run_ahead [simulated] [smooth] [budget] [kinked] [guarded]

`simulated` turns the real loop, dispatcher and ledger on a simulated clock, on which the driver
takes no time, as beside runs of an hour. Each other part times the real command on one study,
with a model that sleeps, and takes 3 to 8 minutes a seed.
"""

import heapq
import json
import runpy
import tempfile
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from benchmarks.harness import MarkdownTable, main
from benchmarks.workflow import Trial
from sobol_core.arrays import Floats
from sobol_core.loop.history import Stop
from sobol_flows.session.opening import open_session
from sobol_flows.study.sections import Study
from sobol_tasks.campaign.evaluation import Evaluator
from sobol_tasks.compute.pool import BatchResult, Pool
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.models.messages import Batch, Outcome, Recipe
from sobol_tasks.publishing.results import read_results

SLOTS = 32
LOG_SD = 0.7
# Seconds: long enough that the driver's own computing does not dominate, even on a loaded machine.
MEDIAN_RUN = 10
MODEL = """\
import math, pathlib, random, time

def seconds_and_output(x):
    u = [float(x[name]) for name in "abcdefgh" if name in x]
    return x["pause"] * random.Random(repr(({seed}, u))).lognormvariate(0, {log_sd}), {formula}

def simulate(x):
    began, (seconds, output) = time.time(), seconds_and_output(x)
    time.sleep(seconds)
    with open(pathlib.Path(__file__).with_name("times.log"), "a") as log:
        print(began, time.time(), file=log)
    return output
"""
ISHIGAMI = (
    "math.sin(math.tau * (u[0] - 0.5)) * (1 + 0.1 * (math.tau * (u[2] - 0.5)) ** 4)"
    " + 7 * math.sin(math.tau * (u[1] - 0.5)) ** 2"
)
G_FUNCTION = (
    "math.prod((abs(4 * v - 2) + a) / (1 + a) for v, a in zip(u, (0, 1, 4.5, 9, 99, 99, 99, 99)))"
)


class Problem(NamedTuple):
    """`more_inputs` are those beside a, b and c."""

    label: str
    formula: str
    more_inputs: str
    keys: str


PROBLEMS = {
    "smooth": Problem("Ishigami, ±0.01", ISHIGAMI, "", "tolerance = 0.01"),
    "budget": Problem("Ishigami, 500 runs", ISHIGAMI, "", "tolerance = 0\nmax_runs = 500"),
    "kinked": Problem(
        "g-function, ±0.01, budget 10,000",
        *(G_FUNCTION, "defgh", "tolerance = 0.01\nmax_runs = 10_000"),
    ),
    # From 192 runs on, a switch to pick-freeze could spend this budget, so none is made ahead.
    "guarded": Problem("g-function, ±0.01, budget 2,000", G_FUNCTION, "defgh", "tolerance = 0.01"),
}


class Timed(NamedTuple):
    """`times` has each run's start and end, and `answered` is when the last needed one ended."""

    results: dict[str, Any]
    times: Floats
    answered: float

    def until(self, end: float) -> tuple[float, float]:
        """The seconds from the first run's start, and the share of them that slots were busy."""
        seconds = end - self.times.min()
        return seconds, np.diff(np.minimum(self.times, end)).sum() / (SLOTS * seconds)


class SimulatedPool(Pool):
    """Time passes only while the driver's own thread waits for a run."""

    def __init__(self, model: Callable[[Mapping[str, object]], tuple[float, float]]) -> None:
        super().__init__(ComputeSettings(workers=SLOTS))
        self.now, self.times, self._model = 0.0, list[tuple[float, float]](), model
        self._running: list[tuple[float, int, Callable[[], None]]] = []

    def slots(self) -> dict[str, int]:
        return {"simulated": SLOTS}

    def start(
        self,
        worker: str,
        owner: str,
        recipe: Recipe,
        batch: Batch,
        report: Callable[[BatchResult], None],
    ) -> Callable[[], None]:
        seconds, output = self._model({name: value for name, (value,) in batch.columns.items()})
        outcome = Outcome((("y", None),), np.float64(output).tobytes(), duration=seconds)
        self.times.append((self.now, self.now + seconds))
        heapq.heappush(
            self._running, (self.now + seconds, len(self.times), partial(report, [outcome]))
        )
        return lambda: None

    def keep_up(self, *, is_failing: bool) -> bool:
        if self._running and threading.current_thread() is threading.main_thread():
            self.now, _, report = heapq.heappop(self._running)
            report()
        return True

    def close(self, owner: str) -> None:
        return


def _trial(folder: str, problem: Problem, seed: int, run_ahead: bool) -> Trial:
    """A seed draws the run times."""
    inputs = "".join(f"{name} = [0, 1]\n" for name in problem.more_inputs)
    sections = f"[sensitivity]\n{problem.keys}\n[compute]\nrun_ahead = {str(run_ahead).lower()}\n"
    model = MODEL.format(seed=seed, log_sd=LOG_SD, formula=problem.formula)
    return Trial(Path(folder), inputs + sections, MEDIAN_RUN, model)


def on_real_clock(problem: Problem, seed: int, run_ahead: bool) -> Timed:
    with tempfile.TemporaryDirectory() as folder:
        trial = _trial(folder, problem, seed, run_ahead)
        trial.run(SLOTS)
        results = json.loads(trial.ledger.with_name("results.json").read_text())
        return Timed(results, np.loadtxt(trial.folder / "times.log"), trial.runs()[2])


def on_simulated_clock(problem: Problem, seed: int, run_ahead: bool) -> Timed:
    with tempfile.TemporaryDirectory() as folder:
        trial = _trial(folder, problem, seed, run_ahead)
        pool = SimulatedPool(runpy.run_path(f"{folder}/model.py")["seconds_and_output"])
        with (
            open_session(Study.load(trial.folder / "study.toml")) as session,
            mock.patch.object(Evaluator, "_open_pool", return_value=pool),
        ):
            analysis = next(session.analyses("sensitivity"))
            while not isinstance(opened := analysis.propose(), Stop):
                session.evaluator.evaluate(analysis, opened)
                analysis.estimate()
            answered = pool.now
            session.evaluator.finish_runs_ahead(lambda: None)
            return Timed(read_results(session.ledger), np.array(pool.times), answered)


def _table() -> MarkdownTable:
    return MarkdownTable(
        *("Study", "`run_ahead`", "Runs", "Unused"),
        *("Seconds to the last needed run", "Busy", "To the last run", "Busy"),
    )


def _add_rows(table: MarkdownTable, problem: Problem, pairs: list[list[Timed]]) -> None:
    """Medians over the seeds, each of which has a campaign without runs ahead and one with."""
    assert all(off.results["sensitivity"] == on.results["sensitivity"] for off, on in pairs)
    for word, campaigns in zip(("off", "on"), zip(*pairs, strict=True), strict=True):
        figures = []
        for each in campaigns:
            runs, unused = each.results["runs"]["total"], each.results["runs"].get("unused", 0)
            assert len(each.times) == runs + unused
            figures.append(
                [runs, unused, *each.until(each.answered), *each.until(each.times.max())]
            )
        formats = (",.0f", ",.0f", ",.0f", ".0%", ",.0f", ".0%")
        table.row(problem.label, word, *map(format, np.median(figures, axis=0), formats))


def simulated(seeds: range) -> None:
    table = _table()
    for problem in PROBLEMS.values():
        pairs = [[on_simulated_clock(problem, s, on) for on in (False, True)] for s in seeds]
        _add_rows(table, problem, pairs)


def real(problem: Problem, seeds: range) -> None:
    """The two campaigns of a seed run side by side, since both mostly sleep."""
    with ThreadPoolExecutor() as threads:
        pairs = [
            list(threads.map(partial(on_real_clock, problem, seed), (False, True)))
            for seed in seeds
        ]
    _add_rows(_table(), problem, pairs)


if __name__ == "__main__":
    parts = {name: partial(real, problem) for name, problem in PROBLEMS.items()}
    main({"simulated": simulated, **parts}, {"simulated": 3, **dict.fromkeys(parts, 1)})
