"""The manual's snippets run, its studies are valid, its links lead somewhere."""

import re
import runpy
import tomllib
from pathlib import Path

import pytest

from sobol_core.sensitivity.registry import build_method
from sobol_flows import Study
from tests.projects import need_programs

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
BASE = """
[model]
python = "model.py:simulate"
[inputs]
a = [0, 1]
b = [0, 1]
c = [0, 1]
"""
MODEL = "def simulate(x):\n    return x['a'] + x['b'] * x['c']\n"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.MULTILINE | re.DOTALL)


def anchors(path):
    prose = re.sub(r"^```.*?^```", "", path.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_snippets_run(page, project, monkeypatch):
    project.write("model.py", MODEL)
    project.write("study.toml", BASE + '[sensitivity]\nmethod = "pce"\n')
    monkeypatch.chdir(project.folder)
    names = runpy.run_path(str(project.write("snippets.py", "\n".join(blocks(page, "python")))))
    assert any(not name.startswith("__") for name in names)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")])
def test_study_fragments_are_valid(page):
    for block in blocks(page, "toml"):
        study = Study.parse(tomllib.loads(BASE) | tomllib.loads(block))
        if study.sensitivity:
            costs = [1.0, *(level.cost for level in study.levels)]
            assert build_method(study.sensitivity, study.space, study.seed, costs).terms()


def test_the_readmes_study_runs(project):
    project.write("model.py", blocks("README.md", "python")[0])
    project.write("study.toml", blocks("README.md", "toml")[0])
    results = project.run()
    assert results["sensitivity"]["status"] == "converged"
    assert results["calibration"]["best"]["outputs"]["y"] == pytest.approx(5.5, abs=0.05)


@pytest.mark.parametrize(
    "study", sorted(ROOT.glob("examples/*/*.toml")), ids=lambda p: f"{p.parent.name}/{p.name}"
)
def test_each_example_passes_its_check(study, project):
    if study.parent.name == "tank":
        need_programs("ccx")
    project.ok("init", study.parent.name)
    assert project.ok("check", study.name).endswith("The study is valid.\n")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", PAGES[page]):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


def test_the_reference_is_that_of_the_code():
    regenerated = runpy.run_path(str(ROOT / "docs/make_reference.py"))["regenerated"]
    assert regenerated(PAGES["docs/reference.md"]) == PAGES["docs/reference.md"], "make reference"
