"""Reading a table by the roles of its columns."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

from sobol_core import InputError, analyze
from sobol_core.existing_runs.followers import followers
from sobol_core.existing_runs.labels import label_positions
from sobol_core.existing_runs.runs import read_table_runs


def table(runs=60):
    a, b, c = np.random.default_rng(0).random((3, runs))
    return pd.DataFrame({"a": a, "b": b, "c": c, "y": 2 * a + b})


def first_order(result):
    return result.indices.query("kind == 'first'")["estimate"].tolist()


@pytest.mark.parametrize(
    "sibling",
    [
        lambda t: 40 * t.y + 3,
        lambda t: t.y.rank(),
        lambda t: t.a * t.b * t.c,
        lambda t: np.exp(5 * t.a * t.b + t.c),
        lambda t: (t.a - 0.5) * (t.b - 0.5),
        lambda t: np.sin(6 * t.a * t.b) + t.c**2,
        lambda t: np.floor(3 * t.a + 2 * t.b),
        lambda t: t.y + np.random.default_rng(1).normal(0, 0.1, len(t)),
    ],
)
def test_a_column_that_follows_from_the_others_asks_for_the_inputs(sibling):
    runs = table(100).assign(z=sibling)
    with pytest.raises(InputError, match=r"'z' is determined .* --inputs a,b,c"):
        read_table_runs(runs, "y")
    assert read_table_runs(runs, "y", list("abc")).space.names == tuple("abc")


def test_a_column_that_is_empty_where_runs_failed_is_an_output():
    runs = table().assign(z=np.random.default_rng(1).random(60))
    runs.loc[:4, ["y", "z"]] = np.nan
    with pytest.raises(InputError, match="'z' is empty just where the runs failed"):
        read_table_runs(runs, "y")


def test_no_column_of_a_sound_design_is_blamed():
    rng = np.random.default_rng(0)
    half = np.array(list(product([-1.0, 1.0], repeat=4)))
    base = rng.random((8, 2, 10))
    designs = [
        *(rng.random((runs, 4)) for runs in (8, 12, 20, 200)),
        np.exp(3 * rng.normal(size=(30, 5))),
        qmc.Sobol(20, rng=1).random(64),
        np.array(list(product(np.linspace(0, 1, 15), repeat=2))),
        np.column_stack([half, half[:, 0] * half[:, 1]]),
        np.where(np.eye(11, 10, dtype=bool), base[:, 1:], base[:, :1]).reshape(-1, 10),
        rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 100),
    ]
    for points in designs:
        columns = {f"x{i}": values for i, values in enumerate(points.T)}
        assert followers(columns, points[:, :1]) == []


def test_bookkeeping_of_any_table_is_passed_over_aloud():
    runs = table().assign(run_id=np.arange(60)[::-1] + 500, status=["crash"] * 3 + ["ok"] * 57)
    runs.loc[:2, "y"] = np.nan
    read = read_table_runs(runs, "y")
    assert read.space.names == tuple("abc")
    assert "'run_id' (row numbers), 'status'" in read.warnings[0]


def test_a_table_of_ask_has_its_outputs_after_its_inputs():
    runs = table().assign(noise=np.random.default_rng(1).random(60))
    runs.insert(0, "run", [f"r{i:016x}" for i in range(60)])
    runs.insert(1, "level", [0] * 40 + [1] * 20)
    read = read_table_runs(runs, "y")
    assert (read.space.names, len(read.points)) == (tuple("abc"), 40)


def test_a_code_in_an_input_is_doubted_until_it_is_declared():
    runs = table()
    runs.loc[:2, "b"] = -9999
    assert "'b' is -9999 in 3 of 60 rows" in analyze(runs, "y", method="pce").summary["doubts"][0]
    result = analyze(runs, "y", missing=[-9999], method="pce")
    assert first_order(result) == pytest.approx([0.8, 0.2, 0], abs=0.02)
    assert not result.summary["doubts"]


def test_a_huge_code_in_an_input_is_left_out_at_once():
    runs = table()
    runs.loc[:2, "b"] = 9.96921e36
    result = analyze(runs, "y", method="pce")
    assert first_order(result) == pytest.approx([0.8, 0.2, 0], abs=0.02)
    assert "9.96921e36 was taken as a code" in result.warnings[0]


def test_a_declared_code_spares_an_inputs_level():
    runs = table().assign(c=[-1, 0, 1] * 20)
    assert np.isfinite(read_table_runs(runs, "y", missing=-1).points).all()


@pytest.mark.parametrize(("offset", "doubts"), [(10, 1), (0, 0)])
def test_rows_of_zeros_are_doubted_unless_the_outputs_reach_down_to_them(offset, doubts):
    runs = table().assign(y=lambda t: (t.a > 0.3) * (offset + t.a - 0.3), z=lambda t: t.y**2)
    assert len(read_table_runs(runs, ["y", "z"]).doubts) == doubts


def test_labels_that_differ_in_case_are_one():
    runs = table().assign(c=["Steel", "steel", "oak", "oak", "steel ", "oak"] * 10)
    result = analyze(runs.assign(y=runs.a + (runs.c == "oak")), "y", method="pce")
    assert len(result.details["laws"]["c"]["values"]) == 2
    assert first_order(result) == pytest.approx([0.25, 0, 0.75], abs=0.02)
    assert "taken as one" in result.warnings[0]


def test_a_number_finds_its_label_unless_two_spell_it():
    assert label_positions(pd.Series([2, 1]), ["01", "02"]).tolist() == [1, 0]
    assert label_positions(pd.Series(["1.10", "1.1"]), ["1.1", "1.10"]).tolist() == [1, 0]
    with pytest.raises(InputError, match=r"may be '1\.1' or '1\.10'"):
        label_positions(pd.Series([1.1]), ["1.1", "1.10"])


def test_members_of_a_correlated_group_may_follow_from_each_other():
    runs = table(100).assign(z=lambda t: t.a + np.random.default_rng(1).normal(0, 0.01, len(t)))
    groups = [{"inputs": ["a", "z"], "correlation": 0.99}]
    assert read_table_runs(runs, "y", groups=groups).space.names == tuple("abcz")
