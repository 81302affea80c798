import numpy as np
import pytest

import sobol_core
from sobol_core.errors import InputError, ModelError
from sobol_core.inputs.slips import input_warnings
from sobol_core.inputs.space import InputSpace

INPUTS = {"a": (0, 1), "b": (-1, 1), "k": 3}


def test_indices_are_those_of_the_same_arithmetic_in_the_model():
    settings = {"method": "saltelli", "max_runs": 300}
    derived = {"c": "k * a", "d": "c + b**2"}
    ours = sobol_core.estimate(lambda x: x["d"], INPUTS, derived=derived, **settings)
    inline = sobol_core.estimate(lambda x: 3 * x["a"] + x["b"] ** 2, INPUTS, **settings)
    for one, other in zip(ours.summary["indices"], inline.summary["indices"], strict=True):
        assert one["estimate"] == pytest.approx(other["estimate"])


def test_the_best_point_has_its_derived_values():
    best = sobol_core.minimize(
        lambda x: (x["c"] - 1) ** 2, {"a": (0, 1), "k": 3}, derived={"c": "k * a"}, max_runs=12
    )
    assert best.inputs["c"] == 3 * best.inputs["a"] == pytest.approx(1, abs=0.05)
    (table,) = best.view.cases[0].last.tables()
    assert table.rows[-1][:3] == ["c", "derived", "1.5"]


def test_a_point_without_a_value_fails_unseen_by_the_model():
    seen = []

    def model(x):
        seen.extend(x["c"])
        return x["c"] + x["b"]

    derived = {"c": "round(10 * sqrt(a - 0.1))"}
    result = sobol_core.estimate(model, INPUTS, derived=derived, method="saltelli", max_runs=300)
    assert all(isinstance(value, np.integer) for value in seen)
    assert result.runs - len(seen) == pytest.approx(0.1 * result.runs, rel=0.3)
    assert any("derived c = round(10 * sqrt(a - 0.1)) has no" in text for text in result.warnings)
    with pytest.raises(ModelError, match="derived c = a / 0 has no value"):
        sobol_core.estimate(model, INPUTS, derived={"c": "a / 0"})


def test_gaps_and_misspelt_labels_are_warned_of():
    derived = {"c": "log(b)", "d": "wood == 'Oak'"}
    gap, label = input_warnings(InputSpace.parse(INPUTS | {"wood": ["oak", "ash"]}, (), derived))
    assert "derived c = log(b) has no value" in gap
    assert "Did you mean 'oak'" in label


@pytest.mark.parametrize(
    ("derived", "message"),
    [
        ({"k": "2 * a"}, "derived.k: an input has this name"),
        ({"c": "d", "d": "a"}, "derived.c: it uses 'd', which is not derived yet"),
        ({"c": "c + 1"}, "derived.c: it uses 'c'"),
        ({"c": [0, 1]}, "derived.c: give a formula in quotes"),
        ({"c": "2 * mesh"}, "derived.c: it computes with text"),
        (["a"], "derived: give each name"),
    ],
)
def test_mistakes_name_their_key(derived, message):
    with pytest.raises(InputError, match=message):
        InputSpace.parse(INPUTS | {"mesh": {"values": [1, "auto"]}}, (), derived)
