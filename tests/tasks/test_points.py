"""A sweep's table, read as points of the study's space."""

import pytest

from sobol_core.errors import InputError
from sobol_core.inputs.space import InputSpace
from sobol_tasks.files.points import read_points

SPACE = InputSpace.parse(
    {
        "mix": ["01", "#2", "A", "%A"],
        "a": [0, 10],
        "n": {"dist": "integer", "low": 1, "high": 9},
        "k": 2.5,
    }
)


def read(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    warnings = []
    return read_points(tmp_path / "t.csv", SPACE, warnings.append).tolist(), warnings


def test_columns_are_found_in_any_order_and_spelling(tmp_path):
    text = "N;note;a (m);k;Mix\n3;first;0,5;2,5;1\n4;;7;2,5;a\n"
    assert read(tmp_path, text) == ([[0, 0.5, 3], [2, 7, 4]], [])


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize(("plain", "marked", "places"), [("01", "#2", [0, 1]), ("A", "%A", [2, 3])])
def test_a_label_of_the_study_is_no_comment(tmp_path, separator, plain, marked, places):
    text = f"mix,a,n\n{plain},1,2\n{marked},3,4\n".replace(",", separator)
    assert read(tmp_path, text) == ([[places[0], 1, 2], [places[1], 3, 4]], [])


def test_an_empty_cell_finds_an_empty_label(tmp_path):
    (tmp_path / "t.csv").write_text("a,flag\n1,\n2,--fast\n")
    space = InputSpace.parse({"a": [0, 10], "flag": ["--fast", ""]})
    assert read_points(tmp_path / "t.csv", space, pytest.fail).tolist() == [[1, 1], [2, 0]]


def test_a_row_that_is_struck_out_is_announced(tmp_path):
    points, (warning,) = read(tmp_path, "mix,a,n\n01,1,2\n#01,3,4\n01,5,6\n")
    assert points == [[0, 1, 2], [0, 5, 6]]
    assert "line 3 was passed over" in warning


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mix,a,n\n", "no rows"),
        ("mix,a\nA,1\n", "no column 'n'"),
        ("mix,a,n\nA,,2\nA,1,2\n", "row 1 needs a number"),
        ("mix,a,n\nA,1,2.5\n", "needs a whole number"),
        ("mix,a,n\nB,1,2\n", "none of its values"),
        ("mix,a,n,k\nA,1,2,3\n", "fixes this at 2.5"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
