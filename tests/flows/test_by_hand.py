"""`sobol ask` and `sobol tell`."""

import json

import numpy as np
import pandas as pd
import pytest

import sobol_core
from sobol_core.sensitivity.registry import METHODS
from tests.projects import INPUTS


def model(x):
    return np.sin(3 * x["a"]) + x["b"] ** 2 * x["a"]


def cheap(x):
    return 0.9 * model(x) + 0.1 * x["b"]


def asked(project):
    project.ok("ask", "study.toml", "asked.csv")
    table = pd.read_csv(project.folder / "asked.csv")
    return table.assign(y=np.where(table.get("level", 0), cheap(table), model(table)))


def tell(project, table, **options):
    table.to_csv(project.folder / "told.csv", index=False, **options)
    return project.sobol("tell", "study.toml", "told.csv", "--json")


def stored(project):
    return project.query("SELECT count(*) FROM runs WHERE next_attempt IS NULL")[0][0]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_rows_in_any_order_in_parts_and_twice(project, method):
    budget = 130 if method in ("saltelli", "replicated") else 24 if method == "cokriging" else 40
    level = "[[levels]]\ncost = 0.25\n" if method == "cokriging" else ""
    settings = f'[sensitivity]\nmethod = "{method}"\ntolerance = 0\nmax_runs = {budget}\n'
    project.write("study.toml", INPUTS + level + settings)
    while len(table := asked(project).sample(frac=1, random_state=0)):
        for part in (table[: len(table) // 2], table):
            result = tell(project, part)
            assert result.code == 0, result.err
    levels = [{"model": cheap, "cost": 0.25}] if level else []
    expected = sobol_core.estimate(
        model,
        {"a": (0, 1), "b": (-1, 1)},
        levels=levels,
        method=method,
        tolerance=0,
        max_runs=budget,
    )
    assert json.loads(result.out)["sensitivity"]["indices"] == expected.summary["indices"]


def test_calibration_by_hand(project):
    settings = '[calibration]\nmaximize = "y"\nmax_runs = 16\nbatch = 4\n'
    project.write("study.toml", INPUTS + settings)
    while len(table := asked(project)):
        result = tell(project, table[["run", "y"]])
    assert json.loads(result.out)["calibration"]["best"]["objective"] > 1.4
    assert (project.campaign / "report.html").exists()


class TestTelling:
    @pytest.fixture
    def table(self, project):
        project.write("study.toml", INPUTS + "[sweep]\nruns = 8\n")
        return asked(project)

    def test_an_empty_cell_is_not_yet_and_a_word_is_a_failure(self, project, table):
        told = table.astype({"y": object})
        told.loc[:1, "y"], told.loc[2:3, "y"] = None, ["failed", "NaN"]
        assert json.loads(tell(project, told).out)["runs"] == {"total": 6, "new": 6, "failed": 2}
        assert list(asked(project)["run"]) == list(table["run"][:2])
        assert json.loads(tell(project, table).out)["runs"] == {"total": 8, "new": 4, "failed": 0}

    def test_rows_are_found_without_names_after_a_spreadsheet_rounded_them(self, project, table):
        result = tell(project, table[["b", "y", "a"]], sep=";", decimal=",", float_format="%.5f")
        assert json.loads(result.out)["sweep"]["status"] == "budget"

    def test_series_come_as_numbered_columns(self, project, table):
        result = tell(project, table.assign(**{"q[1]": 2.0, "q[0]": 1.0, "note": "fine"}))
        means = {
            row["output"]: row["mean"] for row in json.loads(result.out)["sweep"]["statistics"]
        }
        assert means == {"y": pytest.approx(table["y"].mean()), "q[0]": 1, "q[1]": 2}

    @pytest.mark.parametrize(
        ("spoil", "message"),
        [
            (lambda t: t.assign(y=t["y"] + 1), "was told"),
            (lambda t: t.assign(run=list(t["run"])[::-1]), "sorted alone"),
            (lambda t: t.assign(run=t["run"] + "0"), "is no run"),
            (lambda t: t.drop(columns="run").assign(a=0.5), "no point that this study asks for"),
            (lambda t: t.drop(columns="y"), "has no outputs"),
            (lambda t: t.assign(y=[*t["y"][:-1], "1.2.3"]), "is not a number"),
        ],
    )
    def test_a_table_at_fault_stores_nothing(self, project, table, spoil, message):
        tell(project, table[:2])
        result = tell(project, spoil(table))
        assert (result.code, stored(project)) == (2, 2)
        assert message in result.err
        assert "told.csv" in result.err

    def test_ask_does_not_write_over_outputs_that_were_never_told(self, project, table):
        table.to_csv(project.folder / "asked.csv", index=False)
        assert "not stored yet" in project.refusal("ask", "study.toml", "asked.csv")
        project.ok("tell", "study.toml", "asked.csv")
        assert asked(project).empty


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_labels_that_look_like_numbers_or_dates_come_back(project, suffix):
    labels = 'zone = ["01", "1", "1.10", "1.1"]\nday = ["2024-01-02", "2024-01-03"]\n'
    project.write("study.toml", f"[inputs]\na = [0, 1]\n{labels}[sweep]\nruns = 8\n")
    project.ok("ask", "study.toml", f"asked.{suffix}")
    read = pd.read_csv if suffix == "csv" else pd.read_excel
    table = read(project.folder / f"asked.{suffix}", dtype=str).assign(y=1.5)
    assert json.loads(tell(project, table).out)["runs"] == {"total": 8, "new": 8, "failed": 0}


def test_a_bad_cell_in_an_unused_output_fails_no_run_and_can_be_mended(project):
    project.write("study.toml", INPUTS + '[sweep]\nruns = 8\noutputs = ["y"]\n')
    table = asked(project)
    result = tell(project, table.assign(z=["failed", "oops", None, *range(5)]))
    assert json.loads(result.out)["runs"] == {"total": 8, "new": 8, "failed": 0}
    assert "3 stored, 5 known" in tell(project, table.assign(z=[7, 8, 9, *range(5)])).err


def test_a_told_failure_code_fails_its_run_until_it_is_replaced(project):
    project.write("study.toml", "[model]\nmissing = [-9999]\n" + INPUTS + "[sweep]\nruns = 8\n")
    table = asked(project)
    result = tell(project, table.assign(y=[-9999, *table["y"][1:]]))
    assert json.loads(result.out)["runs"]["failed"] == 1
    assert json.loads(tell(project, table).out)["runs"]["failed"] == 0


def test_ask_writes_over_no_file_of_the_users(project):
    project.write("study.toml", INPUTS + "[sweep]\nruns = 8\n")
    table = asked(project)
    for text in ("t,q\n1,2\n", "notes", table.assign(y="1.2.3").to_csv(index=False)):
        project.write("mine.csv", text)
        project.refusal("ask", "study.toml", "mine.csv")
        assert (project.folder / "mine.csv").read_text() == text
    project.write("study.toml", INPUTS + '[sweep]\ndesign = "table"\ntable = "asked.csv"\n')
    assert "the study reads this file" in project.refusal("ask", "study.toml", "asked.csv")


def test_an_exports_inputs_are_known_from_its_run_names(project):
    project.write("study.toml", INPUTS + "[sweep]\nruns = 32\n")
    table = asked(project)
    table.insert(3, "noise", np.random.default_rng(0).random(32))
    tell(project, table)
    project.ok("export", "study.toml", "all.csv")
    result = project.sobol("analyze", "all.csv", "--outputs", "y", "--method", "pce", "--json")
    assert list(json.loads(result.out)["sensitivity"]["details"]["laws"]) == ["a", "b"]


def test_a_struck_out_row_is_announced_and_not_written_over(project):
    project.write("study.toml", INPUTS + "[sweep]\nruns = 4\n")
    table = asked(project)
    result = tell(project, table[["a", "b", "y", "run"]].assign(a=[*table.a[:3], f"#{table.a[3]}"]))
    assert "Warning: In told.csv, line 5 was passed over" in result.err
    assert stored(project) == 3
    assert "which would be lost" in project.sobol("ask", "study.toml", "told.csv").err
