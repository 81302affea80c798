import pytest
from SALib.util import read_param_file

from sobol_core.errors import InputError
from sobol_core.inputs.salib import from_problem
from sobol_tasks.files.salib import read_parameters

PLAIN = "x1 -3.14 3.14 NA unif\nlängd 0.5 1.5 wall logunif\nx3 0 2.5 wall norm\n"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "params.txt").write_bytes(text.encode(encoding))
    return read_parameters(tmp_path / "params.txt")


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
def test_agrees_with_salibs_own_reader(tmp_path, separator):
    ours = read(tmp_path, PLAIN.replace("ä", "a").replace(" ", separator))
    assert ours == from_problem(read_param_file(tmp_path / "params.txt", delimiter=separator))
    assert ours[0]["x3"] == {"dist": "normal", "mean": 0.0, "sd": 2.5}
    assert ours[1] == [{"name": "wall", "inputs": ["langd", "x3"]}]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN.replace("\n", "\r\n"), "utf-16"),
        (PLAIN, "cp1252"),
        ("# inputs\n\n" + PLAIN.replace(" ", "   ").replace("\n", "  # note\n"), "utf-8-sig"),
        (PLAIN.replace(" ", ";").replace(".", ",") + ";;;;\n", "utf-8"),
        (("name lower upper group dist\n" + PLAIN).replace(" ", ", "), "utf-8"),
    ],
)
def test_as_people_save_it(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == read(tmp_path, PLAIN)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "names no input"),
        ("a O l\nb 0 1", "line 1: .* no name with two numbers"),
        ("a 0 1\nb 0", "line 2"),
        ("a 0 1 norm", "write NA before it"),
        ("a 0 1 NA nrom", "Did you mean 'norm'"),
        ("a 0 1\na 0 2", "listed twice"),
        ("a 0 1,000", "two ways"),
        ("a 0 inf", "finite"),
    ],
)
def test_mistakes_name_the_file_and_the_fix(tmp_path, text, message):
    with pytest.raises(InputError, match=f"params.txt: .*{message}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("row", "distribution"),
    [
        ("b,4.0,0.25,NA,triang", {"dist": "triangular", "low": 0, "high": 4, "mode": 1}),
        ("b,2,4.0,0.25,NA,triang", {"dist": "triangular", "low": 2, "high": 4, "mode": 2.5}),
        ("b 4 0.25 1 triang", {"dist": "triangular", "low": 0, "high": 4, "mode": 1}),
        ("b;2;4;0,25;;triang;", {"dist": "triangular", "low": 2, "high": 4, "mode": 2.5}),
        (
            "b 0 9 4 2 NA truncnorm",
            {"dist": "truncnormal", "low": 0, "high": 9, "mean": 4, "sd": 2},
        ),
        ("b 2 3 1 NA weibull", {"dist": "weibull", "shape": 2, "scale": 3, "loc": 1}),
        ("b 2 3 1 weibull", {"dist": "weibull", "shape": 2, "scale": 3}),
    ],
)
def test_distributions_with_more_than_two_numbers(tmp_path, row, distribution):
    assert read(tmp_path, row)[0] == {"b": distribution}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b 1 4 NA triang", "low high peak NA triang"),
        ("b 0 4 0.25 triang", "low high peak NA triang"),
        ("b 0 4 NA truncnorm", "low, high, mean, sd"),
    ],
)
def test_too_few_numbers_for_the_distribution(tmp_path, row, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, row)
