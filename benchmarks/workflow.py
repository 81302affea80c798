"""What the workflow itself costs: start-up, dispatch, idle workers, and very large campaigns.

    python -m benchmarks.workflow [start] [dispatch] [busy] [scale] [series] [series_auto]

These are wall times of the real command, so run them on a machine that does nothing else.
"""

import os
import shutil
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from benchmarks import services

MODEL = """\
import time

def simulate(x):
    if x["pause"]:
        time.sleep(x["pause"])
    return abs(4 * x["a"] - 2) * (1 + x["b"]) + x["c"] ** 2
"""
# A `power` that varies gives each run steps of its own, as adaptive time steps do.
SERIES_MODEL = """\
import numpy as np
import pandas as pd

def simulate(x):
    t = np.linspace(0, 1, 10_000) ** {power} * 10
    return {{"flow": pd.Series((1 + x["b"]) * t * np.exp(-(0.5 + x["a"]) * t), index={index})}}
"""
WHOLE_BUDGET = "[sensitivity]\ntolerance = 0\nmax_runs = 10_000\n"
STUDY = """\
[model]
python = "model.py:simulate"
[inputs]
a = [0, 1]
b = [0, 1]
c = [0, 1]
pause = {pause}
{stage}
"""


class Timing(NamedTuple):
    began: float
    seconds: float
    peak_megabytes: float


class Trial:
    def __init__(self, folder, stage, pause=0, model=MODEL):
        self.folder, self.ledger = folder, folder / "study.campaign/ledger.sqlite"
        shutil.rmtree(self.ledger.parent, ignore_errors=True)
        (folder / "model.py").write_text(model)
        (folder / "study.toml").write_text(STUDY.format(pause=pause, stage=stage))

    def call(self, *arguments):
        began = time.time()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(
            [services.BIN / "sobol", *arguments],
            cwd=self.folder,
            env=services.environment(self.folder),
            **quiet,
        )
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            raise RuntimeError(f"sobol {arguments} ended with wait status {process.returncode}")
        return Timing(began, time.time() - began, usage.ru_maxrss / 1024)

    def run(self, workers):
        return self.call("run", "study.toml", "--workers", str(workers))

    def runs(self):
        """Their number, the first's start, the last's storing, and the model's own time."""
        with closing(sqlite3.connect(self.ledger)) as ledger:
            return ledger.execute(
                "SELECT count(*), min(finished - duration), max(finished), sum(duration) FROM runs"
            ).fetchone()


def start(folder):
    waits, helps, statuses = [], [], []
    for _ in range(3):
        trial = Trial(folder, "[sensitivity]")
        began = trial.run(2).began
        waits.append(trial.runs()[1] - began)
        helps.append(trial.call("--help").seconds)
        statuses.append(trial.call("status", "study.campaign").seconds)
    yield "Until the first run has ended", f"{statistics.median(waits):.1f} s"
    yield "`sobol --help`", f"{statistics.median(helps):.2f} s"
    yield "`sobol status`", f"{statistics.median(statuses):.2f} s"


def dispatch(folder):
    for label, runs, pause in (("singly", 400, 0.025), ("in batches", 50_000, 0)):
        trial = Trial(folder, f"[sweep]\nruns = {runs}", pause)
        trial.run(1)
        count, first, last, own = trial.runs()
        yield (
            f"Dispatch and checkpoint, {label}",
            f"{1000 * (last - first - own) / count:.2g} ms a run",
        )


def busy(folder):
    for workers, pause, stage in (
        (2, 1, '[sensitivity]\nmethod = "replicated"\ntolerance = 0\nmax_runs = 128'),
        (2, 1, "[sensitivity]\ntolerance = 0\nmax_runs = 100"),
        (32, 2, "[sweep]\nruns = 960"),
        (32, 2, "[sensitivity]\ntolerance = 0\nmax_runs = 256"),
    ):
        trial = Trial(folder, stage, pause)
        trial.run(workers)
        count, first, last, own = trial.runs()
        name = "sweep" if "sweep" in stage else "replicated" if "replicated" in stage else "auto"
        label = f"Workers busy: {workers} on {count} runs of {pause} s, `{name}`"
        yield label, f"{own / workers / (last - first):.1%}"


def _twice(trial):
    first, again = trial.run(2), trial.run(2)
    size = trial.ledger.stat().st_size / 1e6
    peak = max(first.peak_megabytes, again.peak_megabytes)
    figures = f"{first.seconds:.0f} s, again {again.seconds:.0f} s"
    return f"{figures}, ledger {size:.0f} MB, driver {peak:.0f} MB"


def scale(folder):
    for runs in (10, 100_000, 300_000, 1_000_000):
        yield f"{runs:,} runs", _twice(Trial(folder, f"[sweep]\nruns = {runs}"))


def _with_series(folder, stage, power="1", index="t"):
    return _twice(Trial(folder, stage, model=SERIES_MODEL.format(power=power, index=index)))


def series(folder):
    sweep = "[sweep]\nruns = 10_000"
    yield "A sweep, no axis", _with_series(folder, sweep, index="None")
    yield "A sweep, one axis", _with_series(folder, sweep)
    yield "A sweep, an axis for each run", _with_series(folder, sweep, power='(1 + x["c"])')
    yield "`saltelli`, one axis", _with_series(folder, f'{WHOLE_BUDGET}method = "saltelli"')


def series_auto(folder):
    yield "`auto`, one axis", _with_series(folder, WHOLE_BUDGET)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (start, dispatch, busy, scale, series, series_auto)}
    print("| Figure | Value |\n|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or parts:
            for label, value in parts[name](Path(scratch)):
                print(f"| {label} | {value} |", flush=True)
