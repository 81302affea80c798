import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sobol_core.errors import InputError
from sobol_core.inputs.expression import Expression, undefined
from sobol_core.inputs.operations import FUNCTIONS

VALUES = {"x": 1.5, "n": 3, "wet": True, "wood": "oak", "lambda": 2.0, "µ": 4.0, "wall t": 0.5}


def value(text, **values):
    return Expression(text, VALUES).value(VALUES | values)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("500 * x", 750.0),
        ("2 * n + 1", 7),
        ("n / 3", 1.0),
        ("n**2 // 2 % 3", 1),
        ("2 * x^2", 4.5),
        ("-n^2", -9),
        ("10**-3", 0.001),
        ("2**n", 8.0),
        ("n * 10**20", 3e20),
        ("round(10 * x)", 15),
        ("round(2.675, 2)", 2.67),
        ("max(n, 2, wet)", 3),
        ("wet + wet", 2),
        ("1 < x <= 1.5 and not wet", False),
        ("x > 2 or true", True),
        ("x if wood == 'oak' else 0", 1.5),
        ("n if wet else x", 3.0),
        ("'a ^ #b' if wood != 'oak' else wood", "oak"),
        ("lambda * µ * `wall t`", 4.0),
        ("1e-3 +\n  .5E1", 5.001),
        ("cos(pi)", -1.0),
        ("log(-x) if x < 0 else 0", 0.0),
        ("x < 0 and log(-x) > 1", False),
    ],
)
def test_values_and_their_types(text, expected):
    for spelling in (text, Expression(text, VALUES).canonical):
        assert (value(spelling), type(value(spelling))) == (expected, type(expected))


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if hasattr(math, name)])
def test_functions_agree_with_the_standard_library(name):
    arguments = [1.7 if name == "acosh" else 0.7, 0.3][: FUNCTIONS[name].fewest]
    expected = getattr(math, name)(*arguments)
    assert value(f"{name}({str(arguments)[1:-1]})") == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        *("1 / (n - 3)", "1 / (1 / 0)", "n % 0", "log(0)", "sqrt(-x)", "(-x)**0.5", "exp(1000)"),
        *("log(-x) > 0", "1 if log(-x) > 0 else 0", "min(1 / 0, 5)", "log(-x)**0", "int(1 / 0)"),
        *("'a' if log(-x) else 'b'", "9**9**9**9", "n**40", "n**40 % 7", "not log(-x)"),
    ],
)
def test_a_missing_value_is_never_turned_into_a_number(text):
    assert value(text) is None


def _combined(parts):
    forms = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "({} % {})", "({} // {})"]
    forms += ["min({}, {})", "({} if {} < x else -n)", "(abs({}) ** 0.5 * {})"]
    return st.builds(str.format, st.sampled_from(forms), parts, parts)


@settings(max_examples=100)
@given(st.recursive(st.sampled_from(["x", "n", "2", "0.5"]), _combined, max_leaves=8))
def test_columns_agree_with_python_row_by_row_and_in_any_block(text):
    columns = {"x": np.array([-1.25, 0.0, 0.75, 3.5]), "n": np.array([2, 1, 0, -3])}
    expression = Expression(text, columns)
    column = expression.evaluate(columns, 4)
    for row in range(4):
        point = {name: each[row].item() for name, each in columns.items()}
        try:
            expected = eval(text, dict(point))
        except ZeroDivisionError:
            assert undefined(column)[row]
        else:
            assert column[row] == pytest.approx(expected, rel=1e-14)
            assert expression.value(point) == column[row]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((text, "is no formula") for text in ("", "x.real", "wood[0]", "[x]", "x = 1", "x; n")),
        *((text, "is no formula") for text in ("2 x", "1j", "n << 2", "x # m", "max(*x, 1)")),
        *((text, "is no formula") for text in ("np.sqrt(x)", "f'{x}'", "(x := 1)", "x\0")),
        ("open('file')", "'open' is no function"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("sqrt", "names no input"),
        ("2 * wod", "Did you mean 'wood'"),
        ("log(x, 10)", "log takes 1 argument, not 2"),
        ("max(x)", "max takes 2 or more"),
        ("wood * 3", "computes with text"),
        ("wood if wet else 1", "one branch is text"),
        ("1e999", "too large"),
        ("0 < (0 < x < 1) < 2", "join them with `and`"),
        pytest.param("x + " * 1000 + "1", "at most 2,000 characters", id="long"),
        pytest.param("x+" * 900 + "1", "at most 150 operations", id="chained"),
        pytest.param("(" * 900 + "x" + ")" * 900, "is no formula", id="nested"),
    ],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


def test_the_longest_chains_are_evaluated():
    assert value("n+" * 150 + "n") == 453
    assert value("abs(" * 150 + "n" + ")" * 150) == 3
