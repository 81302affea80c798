"""A stage needs its classes and a line in each of two tables, and no other edit."""

import json
import subprocess
import sys
from pathlib import Path

from benchmarks import services
from sobol_core.presentation.stages import STAGE_VIEWS
from sobol_flows.study.stages import STAGES

SECTIONS = '[sweep]\npoints = 2\n[toy]\noutput = "y"\n'


def test_every_stage_has_a_view_and_follows_those_it_needs():
    names = [kind.name for kind in STAGES]
    assert names == list(STAGE_VIEWS)
    assert all(need in names[:place] for place, kind in enumerate(STAGES) for need in kind.needs)


def test_a_new_stage_goes_from_the_study_to_the_results_and_the_report(project):
    body = 'return 3 * x["a"] + x["b"]'
    project.python_study(SECTIONS + "[cases.half]\n[cases.quarter]\ntoy.factor = 0.25\n", body)
    for name, text in (("plain", SECTIONS), ("bad", SECTIONS.replace('"y"', '"z"'))):
        head = (project.folder / "study.toml").read_text().partition("[sweep]")[0]
        project.write(f"{name}.toml", head + text)
    commands = ["check bad.toml", "run study.toml", "run plain.toml"]
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("toy_stage.py"), *commands],
        cwd=project.folder,
        env=services.environment(project.folder),
        capture_output=True,
        text=True,
    )
    assert "toy.outputs: the model has no output 'z'" in done.stderr, done.stderr
    cases = json.loads((project.campaign / "results.json").read_text())["cases"]
    assert {case: stages["toy"]["value"] for case, stages in cases.items()} == {
        "half": 2,
        "quarter": 1,
    }
    assert cases["half"]["toy"]["status"] == "converged"
    assert "The toy run gave 2." in done.stdout
    assert "The toy run gave 2." in (project.folder / "plain.campaign/report.html").read_text()
