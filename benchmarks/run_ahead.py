"""How busy `auto` keeps 32 slots with and without `run_ahead`, when run times are lognormal.

    python -m benchmarks.run_ahead [smooth] [budget] [kinked] [guarded]

Each part times the real command twice on a model that sleeps, and takes one to four minutes a seed.
These are wall times, so run them on a machine that does nothing else.
"""

import json
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import MarkdownTable, main
from benchmarks.workflow import Trial

SLOTS = 32
LOG_SD = 0.7
MEDIAN_RUN = 2  # Seconds: short beside a real simulator's, so that the driver's own time shows.
MODEL = """\
import math, pathlib, random, time

def simulate(x):
    began, u = time.time(), [x[name] for name in "abcdefgh" if name in x]
    time.sleep(x["pause"] * random.Random(repr(({seed}, u))).lognormvariate(0, {log_sd}))
    with open(pathlib.Path(__file__).with_name("times.log"), "a") as log:
        print(began, time.time(), file=log)
    return {formula}
"""
ISHIGAMI = (
    "math.sin(math.tau * (u[0] - 0.5)) * (1 + 0.1 * (math.tau * (u[2] - 0.5)) ** 4)"
    " + 7 * math.sin(math.tau * (u[1] - 0.5)) ** 2"
)
G_FUNCTION = (
    "math.prod((abs(4 * v - 2) + a) / (1 + a) for v, a in zip(u, (0, 1, 4.5, 9, 99, 99, 99, 99)))"
)


class Study(NamedTuple):
    """`more_inputs` are those beside a, b and c."""

    label: str
    formula: str
    more_inputs: str
    keys: str


STUDIES = {
    "smooth": Study("Ishigami, ±0.01", ISHIGAMI, "", "tolerance = 0.01"),
    "budget": Study("Ishigami, 500 runs", ISHIGAMI, "", "tolerance = 0\nmax_runs = 500"),
    "kinked": Study(
        "g-function, ±0.01, budget 10,000",
        *(G_FUNCTION, "defgh", "tolerance = 0.01\nmax_runs = 10_000"),
    ),
    # From 192 runs on, a switch to pick-freeze could spend this budget, so none is made ahead.
    "guarded": Study("g-function, ±0.01, budget 2,000", G_FUNCTION, "defgh", "tolerance = 0.01"),
}


class Timed(NamedTuple):
    """Seconds count from the first run's start: until the last run that the study needs is
    stored, and until the last of all has ended. Each span has its share of busy slots."""

    results: dict
    needed_seconds: float
    needed_busy: float
    all_seconds: float
    all_busy: float


def timed(study: Study, seed: int, run_ahead: bool) -> Timed:
    inputs = "".join(f"{name} = [0, 1]\n" for name in study.more_inputs)
    compute = f"[compute]\nrun_ahead = {str(run_ahead).lower()}\n"
    model = MODEL.format(seed=seed, log_sd=LOG_SD, formula=study.formula)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        trial = Trial(folder, f"{inputs}[sensitivity]\n{study.keys}\n{compute}", MEDIAN_RUN, model)
        trial.run(SLOTS)
        times, last_needed = np.loadtxt(folder / "times.log"), trial.runs()[2]
        results = json.loads(trial.ledger.with_name("results.json").read_text())
    runs = results["runs"]
    assert len(times) == runs["total"] + runs.get("unused", 0)
    spans = []
    for end in (last_needed, times.max()):
        seconds = end - times.min()
        spans += [seconds, np.diff(np.minimum(times, end)).sum() / (SLOTS * seconds)]
    return Timed(results, *spans)


def compare(study: Study, seeds: range) -> None:
    """A seed draws the run times."""
    table = MarkdownTable(
        *("Study", "`run_ahead`", "Runs", "Unused"),
        *("Seconds to the last needed run", "Busy", "To the last run", "Busy"),
    )
    for seed in seeds:
        pair = [timed(study, seed, run_ahead) for run_ahead in (False, True)]
        assert pair[0].results["sensitivity"] == pair[1].results["sensitivity"]
        for word, each in zip(("off", "on"), pair, strict=True):
            runs = each.results["runs"]
            table.row(
                *(study.label, word, runs["total"], runs.get("unused", 0)),
                *(f"{each.needed_seconds:.0f}", f"{each.needed_busy:.0%}"),
                *(f"{each.all_seconds:.0f}", f"{each.all_busy:.0%}"),
            )


if __name__ == "__main__":
    parts = {name: partial(compare, study) for name, study in STUDIES.items()}
    main(parts, dict.fromkeys(parts, 1))
