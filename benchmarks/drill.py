"""The fault drill: campaigns on real Dask, Prefect and Slurm services, disturbed at random.

    python -m benchmarks.drill [--faults 70] [--job-faults 12] [--seed 0]

The solver hangs in one part of the input space and segfaults in another. A fault kills the
driver, a worker, the scheduler or the Prefect server, or leaves the driver no room to write; or it
takes the solver's licence away for some starts, or adds a node on which the solver cannot start.
With a Slurm job for each run, it kills the driver, takes the licence, cancels a job, or keeps a run
going until its walltime. Slurm needs root.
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
from functools import partial
from pathlib import Path

from benchmarks import services
from benchmarks.services import BIN, Service, wait_until

FAULTS = ("driver", "worker", "scheduler", "prefect", "disk", "outage", "node")
JOB_FAULTS = ("driver", "outage", "job", "walltime")
SOLVER = """\
echo "$1,$2" >> "$3/calls.log"
test -s "$3/outage" && { sed -i 1d "$3/outage"; echo "no licence"; exit 1; }
case $SLURMD_NODENAME in bad*) echo "cannot open libmpi.so"; exit 127 ;; esac
if rm "$3/overrun" 2> /dev/null; then
    # The study's walltime grows with each kill, and need not be sat out.
    scontrol update "JobId=$SLURM_JOB_ID" TimeLimit=1
    sleep 600
fi
case $1 in
0.40*) test -e "$3/no-hangs" || sleep 600 ;;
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
{timeout}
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
_TESTED_INPUTS = """SELECT inputs FROM runs JOIN setbacks
ON run = 'r' || lower(hex(substr(key, 1, 8))) WHERE cause LIKE '%test'"""
# An outage lasts so many starts, since one of some seconds may pass while every job is queued.
_OUTAGE_STARTS = (2, 9)
_PER_RUN = '[compute]\ncluster = "slurm"\njobs = "per_run"\nworkers = 6\nwalltime = "{}m"\n'


def write_study(folder, faults, seed, has_hangs, compute=""):
    """A timeout would forestall the walltime, so with that the solver does not hang."""
    folder.mkdir(exist_ok=True)
    if not has_hangs:
        (folder / "no-hangs").touch()
    (folder / "solver.sh").write_text(SOLVER)
    sizes = {"sweep": 32 + 3 * faults, "screening": 32 + 3 * faults, "calibration": 12 + faults}
    timeout = "timeout = 8" if has_hangs else ""
    (folder / "study.toml").write_text(STUDY.format(seed=seed, timeout=timeout, **sizes) + compute)
    (folder / "calls.log").touch()


def results_in(folder):
    results = json.loads((folder / "study.campaign/results.json").read_text())
    del results["runs"]["new"]
    results["warnings"] = [text for text in results["warnings"] if "The node bad" not in text]
    return results


class Drill:
    """A driver and its solver, with the faults that they can have wherever runs are made."""

    faults = ()
    has_hangs = True

    def __init__(self, root, stack, **variables):
        self.root, self.folder, self.stack = root, root / "disturbed", stack
        self.env = services.environment(root, **variables)
        command = [BIN / "sobol", "run", "study.toml"]
        self.driver = Service(command, self.env, root / "driver.log", cwd=self.folder)
        self.everything = []
        self.stored, self.lost, self.repeated = {}, 0, set()
        self.figures = Counter()

    def keep_alive(self, *more):
        self.everything += more
        for service in more:
            self.stack.callback(service.kill)

    def query(self, statement):
        with closing(sqlite3.connect(self.folder / "study.campaign/ledger.sqlite", 60)) as ledger:
            return ledger.execute(statement).fetchall()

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
        if fault == "outage":  # Other faults may come while it lasts.
            (self.folder / "outage").write_text("\n" * rng.randint(*_OUTAGE_STARTS))
        else:
            self.driver.process.send_signal(rng.choice([signal.SIGKILL] * 3 + [signal.SIGTERM]))
            self.driver.process.wait(300)

    def audit(self):
        """Every run stored earlier is still there, and has since started only as a test."""
        rows = self.query("SELECT inputs, outputs FROM runs")
        now = dict(rows)
        starts = Counter(struct.pack("<2d", *map(float, c.split(","))) for c in self.calls())
        tests = Counter(inputs for (inputs,) in self.query(_TESTED_INPUTS))
        self.repeated |= {inputs for inputs, n in Counter(i for i, _ in rows).items() if n > 1}
        for inputs, outputs in now.items():
            # A test is recorded before it starts, so one may be missing from `starts` for now.
            before = self.stored.setdefault(inputs, (outputs, starts[inputs]))[1]
            if starts[inputs] > before + tests[inputs]:
                self.repeated.add(inputs)
        self.lost += sum(now.get(inputs) != outputs for inputs, (outputs, _) in self.stored.items())


class DaskDrill(Drill):
    faults = FAULTS

    def __init__(self, root, faults, seed, stack):
        dask, prefect = services.free_port(), services.free_port()
        url = services.prefect_url(prefect)
        super().__init__(root, stack, PREFECT_API_URL=url, PREFECT_CLIENT_MAX_RETRIES="1")
        self.address = f"tcp://{services.LOOPBACK}:{dask}"
        write_study(self.folder, faults, seed, True, f'[compute]\naddress = "{self.address}"\n')
        self.prefect = services.prefect_server(root, prefect)
        self.scheduler = services.dask_scheduler(root, dask)
        self.workers = [services.dask_worker(root, self.address, threads) for threads in (1, 2)]
        self.keep_alive(self.prefect, self.scheduler, *self.workers, self.driver)

    def strike(self, fault, rng):
        if fault == "disk":
            # The ledger cannot grow, nor its journal be written. The driver has to stop.
            with suppress(ProcessLookupError):
                resource.prlimit(self.driver.process.pid, resource.RLIMIT_FSIZE, (0, 0))
            self.driver.process.wait(300)
        elif fault == "node":
            named = ("env", f"SLURMD_NODENAME=bad{len(self.everything)}")
            self.keep_alive(services.dask_worker(self.root, self.address, 1, wrapper=named))
        elif fault == "prefect":
            # The campaign goes on without it, and would be over before the next fault if we waited.
            self.prefect.ready = lambda: True
            self.prefect.kill()
        elif fault in ("worker", "scheduler"):
            (rng.choice(self.workers) if fault == "worker" else self.scheduler).kill()
        else:
            super().strike(fault, rng)


class JobDrill(Drill):
    faults, has_hangs = JOB_FAULTS, False

    def __init__(self, root, faults, seed, stack):
        (root / "slurm").mkdir()
        conf = stack.enter_context(services.slurm(root / "slurm"))
        super().__init__(root, stack, SLURM_CONF=str(conf))
        self.minutes, self.plan = 1, (faults, seed, False)
        write_study(self.folder, *self.plan, _PER_RUN.format(self.minutes))
        self.keep_alive(self.driver)

    def jobs(self, *options):
        command = ["squeue", "--noheader", "--format=%A", *options]
        return subprocess.check_output(command, env=self.env, text=True).split()

    def strike(self, fault, rng):
        if fault == "job":
            self.run_until(lambda: self.jobs("--states=running"))
            for job in self.jobs("--states=running")[-1:]:
                subprocess.run(["scancel", job], env=self.env, capture_output=True)
        elif fault == "walltime":
            (self.folder / "overrun").touch()
            if self.driver.process.wait(1800):
                self.call_unchanged()
                self.minutes += 1
                write_study(self.folder, *self.plan, _PER_RUN.format(self.minutes))
        else:
            super().strike(fault, rng)

    def call_unchanged(self):
        starts = len(self.calls())
        done = subprocess.run(
            self.driver.command, cwd=self.folder, env=self.env, capture_output=True, text=True
        )
        self.figures["walltime kills named"] += "raise compute.walltime" in done.stderr
        self.figures["starts under an unchanged walltime"] += len(self.calls()) - starts


def disturb_campaign(kind, root, plan, rng, log):
    """Take faults from `plan` until it or the campaign is over, and count what came of them."""
    size, seed = min(len(plan), _FAULTS_A_CAMPAIGN), rng.randrange(1000)
    write_study(root / "calm", size, seed, kind.has_hangs)
    command = [BIN / "sobol", "run", "study.toml", "--workers", "2"]
    subprocess.run(
        command, cwd=root / "calm", env=services.environment(root), check=True, capture_output=True
    )
    with ExitStack() as stack:
        trial = kind(root, size, seed, stack)
        figures = trial.figures
        (trial.folder / "slow").touch()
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
        if kind is JobDrill:
            figures["jobs left"] = len(trial.jobs())
    results = results_in(trial.folder)
    setbacks = trial.query("SELECT cause, count(*) FROM setbacks GROUP BY cause")
    return {
        **figures,
        "campaigns": 1,
        "runs stored": results["runs"]["total"],
        "runs that hung or crashed": results["runs"]["failed"],
        "bad nodes avoided": trial.query("SELECT count(*) FROM bad_hosts")[0][0],
        **{f"other starts: {cause}": count for cause, count in setbacks},
        "solver starts": len(trial.calls()),
        "stored runs lost": trial.lost,
        "stored runs repeated": len(trial.repeated),
        "results that differ": int(results != results_in(root / "calm")),
        "processes left": len(left),
    }


def drill(root, faults, seed, log=lambda text: None, kind=DaskDrill):
    rng, figures, kinds = random.Random(seed), Counter(), len(kind.faults)
    plan = [each for _ in range(0, faults, kinds) for each in rng.sample(kind.faults, kinds)]
    del plan[faults:]
    while plan:
        (folder := root / f"campaign-{figures['campaigns']}").mkdir()
        figures.update(disturb_campaign(kind, folder, plan, rng, log))
    return dict(sorted(figures.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=70)
    parser.add_argument("--job-faults", type=int, default=12)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for kind, count in ((DaskDrill, options.faults), (JobDrill, options.job_faults)):
        with tempfile.TemporaryDirectory() as scratch:
            say = partial(print, flush=True)
            figures = drill(Path(scratch), count, options.seed, say, kind)
        rows = (f"| {name} | {value} |" for name, value in figures.items())
        say(f"| {kind.__name__} | Value |\n|---|---|", *rows, sep="\n")
