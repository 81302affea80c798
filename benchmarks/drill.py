"""The fault drill: a campaign on real Dask and Prefect services that are killed at random.

    python -m benchmarks.drill [--faults 100] [--seed 0]

The solver hangs in one part of the input space and segfaults in another. A fault kills the
driver, a worker, the scheduler or the Prefect server, or leaves the driver no room to write.
"""

import argparse
import json
import random
import resource
import signal
import sqlite3
import struct
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from benchmarks import services
from benchmarks.services import BIN, Service, wait_until

FAULTS = ("driver", "worker", "scheduler", "prefect", "disk")
SOLVER = """\
echo "$1,$2" >> "$3/calls.log"
case $1 in
0.40*) sleep 600 ;;
0.7[01]*) kill -SEGV $$ ;;
esac
if test -e "$3/slow"; then
    case $2 in 0.5[0-4]*) sleep 2.5 ;; *) sleep 0.3 ;; esac
fi
awk "BEGIN { printf \\"y = %.17g\\", ($1 - 0.3) ^ 2 + sin(3 * $2) * $1 + $2 }"
"""
STUDY = """\
seed = {seed}
[model]
command = ["sh", "solver.sh", "{{a}}", "{{b}}", "{{study}}"]
outputs.y = {{ regex = 'y = (\\S+)' }}
timeout = 8
[inputs]
a = [0, 1]
b = [0, 1]
[sweep]
runs = {sweep}
[sensitivity]
method = "pce"
tolerance = 0
max_runs = {screening}
[calibration]
minimize = "y"
tolerance = 0
max_runs = {calibration}
batch = 4
"""
_FAULTS_A_CAMPAIGN = 25  # Further faults go to new campaigns, so that every stage gets its share.
_MOST_STARTS_BETWEEN = 8  # Of the solver, between two faults: few, so that they meet recoveries.


def write_study(folder, faults, seed, compute=""):
    folder.mkdir()
    (folder / "solver.sh").write_text(SOLVER)
    sizes = {"sweep": 32 + 3 * faults, "screening": 32 + 3 * faults, "calibration": 12 + faults}
    (folder / "study.toml").write_text(STUDY.format(seed=seed, **sizes) + compute)
    (folder / "calls.log").touch()


def results_in(folder):
    results = json.loads((folder / "study.campaign/results.json").read_text())
    del results["runs"]["new"]
    return results


class Drill:
    def __init__(self, root, faults, seed, stack):
        self.folder, dask, prefect = root / "disturbed", services.free_port(), services.free_port()
        address = f"tcp://{services.LOOPBACK}:{dask}"
        write_study(self.folder, faults, seed, f'[compute]\naddress = "{address}"\n')
        (self.folder / "slow").touch()
        env = services.environment(
            root, PREFECT_API_URL=services.prefect_url(prefect), PREFECT_CLIENT_MAX_RETRIES="1"
        )
        self.prefect = services.prefect_server(root, prefect)
        self.scheduler = services.dask_scheduler(root, dask)
        self.workers = [services.dask_worker(root, address, threads) for threads in (1, 2)]
        command = [BIN / "sobol", "run", "study.toml"]
        self.driver = Service(command, env, root / "driver.log", cwd=self.folder)
        self.everything = [self.prefect, self.scheduler, *self.workers, self.driver]
        for service in self.everything:
            stack.callback(service.kill)
        self.stored, self.lost, self.repeated = {}, 0, set()

    def calls(self):
        return (self.folder / "calls.log").read_text().split()

    def is_finished(self):
        return self.driver.process is not None and self.driver.process.poll() == 0

    def run_until(self, condition):
        """As an operator would: start again whatever has ended."""

        def step():
            if condition() or self.is_finished():
                return True
            for service in self.everything:
                if not service.alive and not self.is_finished():
                    service.start()
            return False

        wait_until(step, "the campaign to go on", 1800)

    def strike(self, fault, rng):
        if fault == "disk":
            # The ledger cannot grow, nor its journal be written. The driver has to stop.
            with suppress(ProcessLookupError):
                resource.prlimit(self.driver.process.pid, resource.RLIMIT_FSIZE, (0, 0))
            self.driver.process.wait(300)
        elif fault == "driver":
            self.driver.process.send_signal(rng.choice([signal.SIGKILL] * 3 + [signal.SIGTERM]))
            self.driver.process.wait(300)
        else:
            (rng.choice(self.workers) if fault == "worker" else getattr(self, fault)).kill()

    def audit(self):
        """Every run stored earlier is still there, and its solver has not started since."""
        with closing(sqlite3.connect(self.folder / "study.campaign/ledger.sqlite", 60)) as ledger:
            rows = ledger.execute("SELECT inputs, outputs FROM runs").fetchall()
        now = dict(rows)
        starts = Counter(struct.pack("<2d", *map(float, c.split(","))) for c in self.calls())
        self.repeated |= {inputs for inputs, n in Counter(i for i, _ in rows).items() if n > 1}
        for inputs, outputs in now.items():
            if starts[inputs] > self.stored.setdefault(inputs, (outputs, starts[inputs]))[1]:
                self.repeated.add(inputs)
        self.lost += sum(now.get(inputs) != outputs for inputs, (outputs, _) in self.stored.items())


def disturb_campaign(root, plan, rng, log):
    """Take faults from `plan` until it or the campaign is over, and count what came of them."""
    size, seed, figures = min(len(plan), _FAULTS_A_CAMPAIGN), rng.randrange(1000), Counter()
    write_study(root / "calm", size, seed)
    command = [BIN / "sobol", "run", "study.toml", "--workers", "2"]
    subprocess.run(
        command, cwd=root / "calm", env=services.environment(root), check=True, capture_output=True
    )
    with ExitStack() as stack:
        trial = Drill(root, size, seed, stack)
        while plan:
            due = len(trial.calls()) + rng.randint(1, _MOST_STARTS_BETWEEN)
            trial.run_until(lambda due=due: len(trial.calls()) >= due and trial.driver.alive)
            time.sleep(rng.uniform(0, 0.4))
            if trial.is_finished():
                break
            trial.strike(fault := plan.pop(), rng)
            figures[f"faults: {fault}"] += 1
            trial.audit()
            log(f"{fault}, with {len(trial.stored)} runs stored; {len(plan)} to go")
        trial.run_until(trial.is_finished)
        trial.audit()
        own = {service.process.pid for service in trial.everything}
        with suppress(TimeoutError):
            wait_until(lambda: {p.pid for p in services.survivors(root)} <= own, "the end", 45)
        left = {p.pid for p in services.survivors(root)} - own
    results = results_in(trial.folder)
    return {
        **figures,
        "campaigns": 1,
        "runs stored": results["runs"]["total"],
        "runs that hung or crashed": results["runs"]["failed"],
        "solver starts": len(trial.calls()),
        "stored runs lost": trial.lost,
        "stored runs repeated": len(trial.repeated),
        "results that differ": int(results != results_in(root / "calm")),
        "processes left": len(left),
    }


def drill(root, faults, seed, log=lambda text: None):
    rng, figures = random.Random(seed), Counter()
    plan = [fault for _ in range(0, faults, 5) for fault in rng.sample(FAULTS, 5)][:faults]
    while plan:
        (folder := root / f"campaign-{figures['campaigns']}").mkdir()
        figures.update(disturb_campaign(folder, plan, rng, log))
    return dict(sorted(figures.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        figures = drill(Path(scratch), options.faults, options.seed, lambda s: print(s, flush=True))
    print(
        "| Figure | Value |\n|---|---|", *(f"| {k} | {v} |" for k, v in figures.items()), sep="\n"
    )
