"""A format-1 campaign with a case for every method: its surrogates predict, and it goes on."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from sobol_flows import Study, open_campaign
from sobol_flows.session.opening import open_session
from sobol_tasks.models.messages import Outcome

FIXTURE = Path(__file__).with_name("campaigns") / "every-method"


def model(points, level):
    a, b, c = points.T
    return np.sin(4 * a) + np.abs(b - 0.3) * (1 + a) + 0.2 * c + 0.3 * a * level


def count_analyses(campaign):
    with closing(sqlite3.connect(campaign.folder / "ledger.sqlite")) as ledger:
        return ledger.execute("SELECT count(*) FROM analyses").fetchone()[0]


@pytest.fixture
def study(tmp_path):
    shutil.copytree(FIXTURE / "stored", tmp_path / "study.campaign")
    return Path(shutil.copy(FIXTURE / "study.toml", tmp_path))


def test_stored_surrogates_predict_what_they_did(study):
    campaign = open_campaign(study)
    for method, expected in json.loads((FIXTURE / "predictions.json").read_text()).items():
        predicted = campaign.surrogate(method).predict({"a": [0.2, 0.7], "b": 0.6, "c": 0.5})
        assert predicted["y"] == pytest.approx(expected, rel=1e-7), method


def test_every_method_stays_finished(study):
    with open_session(Study.load(study)) as session:
        assert session.advance() is None


def test_every_method_goes_on_from_its_stored_blocks(study):
    before, text = open_campaign(study), study.read_text()
    analyses = count_analyses(before)
    for budget in (64, 40, 26, 12):
        text = text.replace(f"max_runs = {budget}\n", f"max_runs = {2 * budget}\n")
    study.write_text(text)
    with open_session(Study.load(study)) as session:
        while opened := session.advance():
            rows = opened.missing()
            values = model(opened.block.points[rows], opened.block.level)
            opened.store(rows, [Outcome((("y", None),), value.tobytes()) for value in values])
    after = open_campaign(study)
    assert after.runs["total"] == before.runs["total"] + after.runs["new"]
    assert count_analyses(after) == analyses, "no analysis may begin anew"
    for case, stages in before["cases"].items():
        stage = "calibration" if case == "ego" else "sensitivity"
        assert after["cases"][case][stage]["runs"] > stages[stage]["runs"], case
