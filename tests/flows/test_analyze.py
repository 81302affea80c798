import json

import numpy as np
import pandas as pd
import pytest
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_sampling
from SALib.test_functions import Ishigami
from SALib.util import read_param_file

from sobol_flows.cli import main


@pytest.fixture
def analyze(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder with SALib's three files, and a table of a linear model."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "params.txt").write_text("".join(f"{name} -3.14 3.14\n" for name in "abc"))
    points = salib_sampling.sample(read_param_file("params.txt"), 64, seed=1)
    np.savetxt("X.txt", points, fmt="%.8e")
    np.savetxt("Y.txt", Ishigami.evaluate(points), fmt="%.8e")
    linear().to_csv("runs.csv", index=False)

    def run(command, status=0):
        assert main(["analyze", *command.split(), "--json"]) == status
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    return run


def linear():
    a, b = np.random.default_rng(0).random((2, 40))
    return pd.DataFrame({"a": a, "b": b, "y": 2 * a + b})


def estimates(results, kind, output="y"):
    rows = results["sensitivity"]["indices"]
    chosen = (row for row in rows if (row["kind"], row["output"]) == (kind, output))
    return {row["inputs"][0]: row["estimate"] for row in chosen}


def salib_totals(names):
    found = salib_analysis.analyze(read_param_file("params.txt"), np.loadtxt("Y.txt"), seed=1)
    return pytest.approx(dict(zip(names, found["ST"], strict=True)), abs=1e-12)


@pytest.mark.parametrize(
    ("options", "names"),
    [("--parameters params.txt", "abc"), ("--inputs p,q,r", "pqr"), ("", ["x1", "x2", "x3"])],
)
def test_salibs_files_give_salibs_estimates(analyze, options, names):
    results = analyze(f"X.txt --results Y.txt {options}")
    assert estimates(results, "total") == salib_totals(names)
    assert results["runs"] == {"total": 512, "new": 0, "failed": 0}


def test_one_file_without_a_header(analyze):
    np.savetxt("XY.txt", np.column_stack([np.loadtxt("X.txt"), np.loadtxt("Y.txt")]))
    results = analyze("XY.txt --parameters params.txt --outputs f")
    assert estimates(results, "total", "f") == salib_totals("abc")


def test_several_output_columns_under_one_name_are_a_series(analyze):
    np.savetxt("Q.txt", np.outer(np.loadtxt("Y.txt"), [1, 2]))
    results = analyze("X.txt --results Q.txt --outputs q")
    assert estimates(results, "total", "q[1]") == salib_totals(["x1", "x2", "x3"])


def test_a_study_gives_the_distributions_and_a_spreadsheet_the_runs(analyze, tmp_path):
    study = "[inputs]\na = [0, 1]\nb = [0, 1]\n[sensitivity]\nconfidence = 0.9\noutputs = ['y']"
    (tmp_path / "study.toml").write_text(study)
    table = linear().rename(columns=str.upper)
    table.loc[3, "Y"] = np.nan
    table.to_csv("saved.csv", sep=";", decimal=",", encoding="utf-16", na_rep="#N/A")
    results = analyze("saved.csv --study study.toml --method pce --report page.html")
    assert estimates(results, "first") == pytest.approx({"a": 0.8, "b": 0.2}, abs=1e-3)
    assert (results["sensitivity"]["confidence"], results["runs"]["failed"]) == (0.9, 1)
    assert 'data-figure="main_effects"' in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_dakotas_tabular_file(analyze, tmp_path):
    table = linear().assign(interface="NO_ID").rename_axis("%eval_id")
    table.to_csv("dakota_tabular.dat", sep=" ")
    results = analyze("dakota_tabular.dat --outputs y --method pce --report page.html")
    assert list(estimates(results, "first")) == ["a", "b"]
    assert "uniform: low" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_an_export_loses_its_bookkeeping_and_its_cheap_runs(analyze):
    facts = dict.fromkeys(["run", "status", "error", "finished", "stage", "model", "folder"], "ok")
    numbers = {"duration": np.sin(np.arange(40)), "seed": 0, "version": 1}
    table = linear().assign(**facts, **numbers, level=[0] * 30 + [1] * 10)
    table.to_parquet("export.parquet")
    results = analyze("export.parquet --outputs y --method pce")
    assert list(estimates(results, "first")) == ["a", "b"]
    assert results["sensitivity"]["runs"] == 30


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("runs.csv", "name the output columns"),
        ("run.csv --outputs y", "Did you mean 'runs.csv'"),
        ("runs.csv --outputs yy", "Did you mean 'y'"),
        ("runs.csv --outputs y --parameters params.txt", "no column 'c'"),
        ("runs.csv --outputs y --method morris", "runs of its own design"),
        ("runs.csv --outputs y --method saltelli", "no Saltelli design"),
        ("runs.csv --outputs y --report runs.csv", ".html"),
        ("runs.csv --results Y.txt", "it has 512 rows, and runs.csv has 40"),
        ("runs.csv --results sorted.csv --outputs z", "in the same order"),
        ("X.txt --outputs y", "no header"),
        ("X.txt --results Y.txt --inputs a,b", "3 columns for the 2 names"),
    ],
)
def test_mistakes_say_how_to_fix_them(analyze, command, message):
    linear().assign(z=1).sort_values("a").to_csv("sorted.csv", index=False)
    assert message in analyze(command, status=2)


def dakota(path, **responses):
    table = linear().drop(columns="y").assign(c=np.random.default_rng(1).random(40), **responses)
    table.insert(0, "interface", "NO_ID")
    table.rename_axis("%eval_id").to_csv(path, sep=" ")


def test_dakotas_other_responses_are_no_inputs_and_fail_no_run(analyze):
    noise = ["oops", *np.random.default_rng(2).random(39)]
    dakota("tab.dat", response_fn_1=noise, y=linear()["y"], mass=noise)
    results = analyze("tab.dat --outputs y --method pce")
    assert estimates(results, "first") == pytest.approx({"a": 0.8, "b": 0.2, "c": 0}, abs=0.02)
    assert results["runs"]["failed"] == 0


@pytest.mark.parametrize(
    ("code", "option"),
    [(-1, "--missing -1"), (1e30, "--missing -9999,1e30"), (-1e30, "--missing=-1e30")],
)
def test_a_failure_code_is_pointed_at_and_then_declared(analyze, code, option):
    y = linear()["y"]
    dakota("tab.dat", y=lambda t: y.mask(t.c > 0.75, code), z=lambda t: t.b.mask(t.c > 0.75, code))
    before = analyze("tab.dat --outputs y --method pce")["sensitivity"]
    assert f"{code:g}".replace("+", "") in " ".join(before["doubts"]).replace("+", "")
    results = analyze(f"tab.dat {option} --outputs y --method pce")
    assert estimates(results, "first") == pytest.approx({"a": 0.8, "b": 0.2, "c": 0}, abs=0.02)


@pytest.mark.parametrize("form", ["plain", "resaved", "every step"])
def test_netlogos_table(analyze, tmp_path, form):
    rows = [["BehaviorSpace results (NetLogo 6.4.0)"], ["toy.nlogo"], ["min-pxcor", "max-pxcor"]]
    rows += [[-5, 5], ["[run number]", "a", "b", "[step]", "count sheep", "y"]]
    for run, (a, b, y) in enumerate(linear().to_numpy(), 1):
        rows += [[run, a, b, 0, 9, 0]] * (form == "every step")
        rows += [[run, a, b, 1 + int(100 * y), run**2 % 17, y]]
    lines = [",".join(f'"{cell}"' for cell in row) for row in rows]
    if form == "resaved":
        lines = ['"' + line.replace('"', "", 2).replace('"', '""') + '"' for line in lines]
    (tmp_path / "table.csv").write_text("\n".join(lines))
    results = analyze("table.csv --outputs y --method pce")
    assert estimates(results, "first") == pytest.approx({"a": 0.8, "b": 0.2}, abs=0.02)


def test_the_report_never_replaces_the_table(analyze, tmp_path):
    linear().to_csv("runs.html")
    assert "is read by this command" in analyze("runs.html --outputs y --report runs.html", 2)


def test_the_components_of_a_vector_are_listed_and_read(project):
    project.write("sample.dat", "# Time forces(pressure viscous)\n1 ((1 2 3) (4 5.5 6))\n")
    study = """[model]
command = ["sh", "-c", "cp sample.dat forces.dat", "{a}"]
files = ["sample.dat"]
outputs.f = { file = "forces.dat", column = "COLUMN", row = -1 }
[inputs]
a = [0, 1]
"""
    project.write("study.toml", study.replace("COLUMN", "forces"))
    assert "forces_pressure_z, forces_viscous_x" in project.sobol("check", "study.toml").err
    project.write("study.toml", study.replace("COLUMN", "forces_viscous_y"))
    assert "f = 5.5" in project.ok("check", "study.toml")
