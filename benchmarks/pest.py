"""Instruction files and imported PEST cases, against pyemu.

    python -m benchmarks.pest PYTHON

pyemu needs an older pandas than ours, so PYTHON is the interpreter of an environment of its own.
"""

import io
import json
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

from benchmarks.pest_cases import case, listing, start_only
from sobol_flows.cli import main as sobol
from sobol_tasks.files.pest.instructions import InstructionFile
from sobol_tasks.files.text import read_text

SEEDS = range(1000, 1500)
CASE_SEEDS = range(1000, 1012)


def peer(python, folder, *arguments):
    command = [python, Path(__file__).with_name("pest_peer.py"), *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def compare_readers(python, folder, listings):
    for name, each in listings.items():
        (folder / f"{name}.ins").write_text(each.instructions)
        (folder / f"{name}.out").write_text(each.output)
    theirs, began = peer(python, folder, "read"), time.perf_counter()
    ours = {
        name: InstructionFile(read_text(folder / f"{name}.ins"))
        .read(read_text(folder / f"{name}.out"))
        .values
        for name in listings
    }
    seconds = time.perf_counter() - began
    right = sum(ours[name] == listings[name].values for name in listings)
    read = {name: values for name, values in theirs["values"].items() if values is not None}
    same = sum(ours[name] == values for name, values in read.items())
    print(
        f"{len(listings)} files, {sum(map(len, ours.values())):,} observations: {right} read as "
        f"written, in {seconds:.2f} s. pyemu reads {len(read)}, in {theirs['seconds']:.2f} s, and "
        f"agrees on {same}."
    )


def objective_error(python, folder, seed):
    """The relative difference from pyemu's phi, for the control file as pyemu saves it."""
    made = case(seed, observations=40)
    made.write(folder)
    point = made.draw(seed)
    theirs = peer(python, folder, "objective", json.dumps(point), 1 + seed % 2)
    with redirect_stdout(io.StringIO()):
        sobol(["init", "--from", str(folder / "saved.pst")])
        start_only(folder / "saved.toml", made, point)
        sobol(["run", str(folder / "saved.toml"), "--workers", "1"])
    results = json.loads((folder / "saved.campaign/results.json").read_text())
    return abs(results["calibration"]["best"]["objective"] / theirs - 1)


def main(python):
    with tempfile.TemporaryDirectory() as scratch:

        def folder(name):
            (path := Path(scratch, str(name))).mkdir()
            return path

        many = {str(seed): listing(seed, plain=True) for seed in SEEDS}
        compare_readers(python, folder("many"), many)
        compare_readers(python, folder("long"), {"long": listing(SEEDS[0], 30_000, plain=True)})
        errors = [objective_error(python, folder(seed), seed) for seed in CASE_SEEDS]
        print(
            f"{len(errors)} imported cases: phi differs from pyemu's by at most {max(errors):.1e}"
        )


if __name__ == "__main__":
    main(str(Path(sys.argv[1]).absolute()) if len(sys.argv) == 2 else sys.exit(__doc__))
