import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sobol_tasks.files.run_keys import run_keys

numbers = st.floats(allow_nan=False, allow_infinity=False)


def key(varying, constants=None, labels=None, salt="model"):
    shape = {"names": list(varying), "labels": labels or {}, "constants": constants or {}}
    return run_keys(salt, shape, np.array([list(varying.values())], dtype=float))[0]


@given(numbers, numbers)
def test_a_key_depends_on_the_values_and_not_on_how_they_are_listed(a, b):
    assert key({"a": a, "b": b}) == key({"b": b, "a": a}) == key({"a": a}, {"b": b})
    assert (key({"a": a, "b": b}) == key({"a": b, "b": a})) == (a == b)
    assert key({"a": a}) != key({"a": np.nextafter(a, 1 if a < 1 else 0)})
    assert key({"a": a}) != key({"b": a}) != key({"b": a}, salt="another model")


def test_a_category_counts_by_its_label():
    oak = key({"wood": 0}, labels={"wood": ["oak", "ash"]})
    assert oak == key({"wood": 1}, labels={"wood": ["ash", "oak"]})
    assert oak != key({"wood": 0}, labels={"wood": ["ash", "oak"]})


def test_keys_are_those_of_stored_campaigns():
    assert (
        key({"a": 0.1}, {"name": "é", "n": 3, "on": True}).hex()
        == "0eb9bba4b86fdfca49d4bd209b5606af"
    )
