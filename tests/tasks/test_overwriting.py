"""No command writes over a file that is the user's own."""

from dataclasses import replace

import pandas as pd
import pytest

from sobol_core.errors import InputError
from sobol_tasks.files.overwriting import refuse_foreign_table
from sobol_tasks.files.tables import write_table
from sobol_tasks.models.recipe import bundled, prepare_model
from sobol_tasks.models.settings import ModelSettings
from sobol_tasks.models.workplace import Workplace
from tests.projects import INPUTS


@pytest.fixture
def told(project):
    project.write("study.toml", f"{INPUTS}[sweep]\nruns = 4\n")
    project.ok("ask", "study.toml", "todo.csv")
    pd.read_csv(project.folder / "todo.csv").assign(y=range(4)).to_csv(project.folder / "done.csv")
    project.ok("tell", "study.toml", "done.csv")
    return project


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet"])
def test_export_replaces_only_an_earlier_export(told, suffix):
    for _ in range(2):
        assert "Wrote 4 runs" in told.ok("export", "study.toml", f"runs{suffix}")
    gauge = told.folder / f"gauge{suffix}"
    write_table(pd.DataFrame({"run": [1], "status": "ok", "duration": 3, "finished": 1}), gauge)
    before = gauge.read_bytes()
    assert "did not write it" in told.refusal("export", "study.toml", gauge.name)
    assert gauge.read_bytes() == before


def test_a_table_of_runs_made_by_hand_is_for_ask_and_not_for_export(told):
    refuse_foreign_table(told.folder / "done.csv", "ask")
    assert "did not write it" in told.refusal("export", "study.toml", "done.csv")
    with pytest.raises(InputError, match="did not write it"):
        refuse_foreign_table(told.write("design.csv", "a,b\n0,1\n"), "ask")


@pytest.mark.parametrize("name", ["results.json", "report.html"])
def test_a_campaign_is_not_begun_on_top_of_a_users_files(told, name):
    mine = told.write(f"mine/{name}", '{"mine": 1}')
    assert "would write over" in told.refusal("ask", "study.toml", "new.csv", "--dir", "mine")
    assert mine.read_text() == '{"mine": 1}'
    assert len(list((told.folder / "mine").iterdir())) == 1


def test_a_campaign_may_lie_beside_other_files_or_lose_its_ledger(told):
    told.ok("ask", "study.toml", "new.csv", "--dir", ".")
    (told.campaign / "ledger.sqlite").unlink()
    told.ok("tell", "study.toml", "done.csv")


def test_sent_files_are_unpacked_inside_the_scratch_folder(project, tmp_path):
    original = project.write("mesh", "7")
    roundabout = "../" * 40 + str(original).lstrip("/")
    settings = ModelSettings.parse({"command": ["true"], "dakota": ["y"], "files": [roundabout]})
    recipe = bundled(prepare_model(settings, ["a"], project.folder).recipe)
    original.write_text("edited since")
    workplace = Workplace(replace(recipe, runs_folder="runs"), tmp_path / "scratch")
    assert workplace.locate(recipe.files["mesh"]).read_text() == "7"
    assert original.read_text() == "edited since"
