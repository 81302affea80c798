import pytest
from hypothesis import given
from hypothesis import strategies as st

from sobol_core.errors import InputError
from sobol_tasks.files.dakota import parameters_text, read_results
from sobol_tasks.files.templates import Template
from sobol_tasks.files.text import decode

VALUES = {"P": 0.1 + 0.2, "n": 3, "wood": "oak", "wet": True, "wall thickness": 2.5}


def render(text, *delimiters, **values):
    return Template(text, VALUES, *delimiters).render(VALUES | values)


def test_fields_keep_every_digit_unless_formatted():
    text = "{P} { P } {P:.2e} {n:03d} {wood} {wet} {wall thickness}"
    assert render(text) == "0.30000000000000004 0.30000000000000004 3.00e-01 003 oak true 2.5"
    assert Template("{P:.2e} {n}", VALUES).used == {"P", "n"}


@pytest.mark.parametrize(
    "text",
    [
        '{"a": [1, 2]}',
        "int v[] = {0};",
        "if (x) { return n; }",
        "${HOME}",
        "{}",
        "{a: 1}",
        "{\nP\n}",
    ],
)
def test_other_braces_stay(text):
    assert render(text) == text


def test_fields_within_other_braces_and_after_backslashes():
    assert render('{"n": {n}} {{n}} \\{word} dir\\{wood}') == '{"n": 3} {3} {word} dir\\oak'


def test_a_value_is_never_read_as_a_field():
    assert render("{wood}", wood="{n}") == "{n}"


def test_other_delimiters():
    assert render("{word} <<n>> a << 2", ["<<", ">>"]) == "{word} 3 a << 2"
    assert render("5 %, %n%, %wood%", ["%", "%"]) == "5 %, 3, oak"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\n{wod}", "line 2: {wod} names no input. Did you mean 'wood'"),
        ("{p:.3f}", "Did you mean 'P'"),
        ("a\n{n * wod}", "line 2: 'wod' names no input. Did you mean 'wood'"),
        ("{2 * P *}", "is no formula.*other delimiters"),
        ("{P = 1.5}", 'template_syntax = "dprepro"'),
        ("{P:%10.3f}", "no valid format"),
        ("ptf ~\n~wod  ~", "line 2: 'wod' names no input"),
        ("ptf ~\n\n~P  ", "line 3: a field opened by ~ is not closed"),
    ],
)
def test_mistakes_are_found_before_any_run(text, message):
    with pytest.raises(InputError, match=message):
        Template(text, VALUES)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("{P:6.2f}", {"P": 12345.678}),
        ("ptf ~\n~P ~", {"P": 1.234e-5}),
        ("ptf ~\n~n~", {"n": 1000}),
        ("ptf ~\n~wood~", {"wood": "mahogany"}),
    ],
)
def test_a_value_that_does_not_fit_its_field_is_refused(text, values):
    with pytest.raises(InputError, match="does not fit"):
        render(text, **values)


def test_a_format_of_the_wrong_type_is_refused():
    with pytest.raises(InputError, match="cannot write P"):
        render("{P:d}")


def test_pest_fields_saved_on_windows():
    text = decode("ptf #\r\n|#p     #|#N  #|{x}\r\n".encode("utf-16"))
    assert render(text, P=1 / 3) == "|.3333333|    3|{x}\n"


def test_pest_writes_one_value_in_all_of_an_inputs_fields():
    assert render("ptf ~\n~P   ~ ~P       ~", P=200 / 3) == "66.667     66.667"


@given(st.floats(-1e99, 1e99).filter(lambda x: abs(x) > 1e-99), st.integers(9, 30))
def test_pest_fills_the_width_with_as_many_digits_as_fit(value, width):
    text = render(f"ptf ~\n~{'P':{width - 2}}~", P=value)
    assert len(text) == width
    assert "." in text
    # A sign, a point and an exponent take six characters at most.
    assert float(text) == pytest.approx(value, rel=0.51 * 10.0 ** (7 - width), abs=0)


def test_dakota_parameters_file_in_aprepros_format():
    text = parameters_text({"n": 2, "x": 0.1 + 0.2, "wood": "red oak"}, ["mass"], 7, aprepro=True)
    assert [" ".join(line.split()) for line in text.splitlines()] == [
        "{ DAKOTA_VARS = 3 }",
        "{ n = 2 }",
        "{ x = 3.0000000000000004e-01 }",
        '{ wood = "red oak" }',
        "{ DAKOTA_FNS = 1 }",
        "{ ASV_1:mass = 1 }",
        "{ DAKOTA_DER_VARS = 1 }",
        "{ DVV_1:x = 2 }",
        "{ DAKOTA_AN_COMPS = 0 }",
        "{ DAKOTA_EVAL_ID = 7 }",
    ]


def test_dakota_parameters_file():
    text = parameters_text({"n": 2, "x": 0.1 + 0.2, "wood": "oak"}, ["mass", "stress"], 7)
    assert [line.split() for line in text.splitlines()] == [
        ["3", "variables"],
        ["2", "n"],
        ["3.0000000000000004e-01", "x"],
        ["oak", "wood"],
        ["2", "functions"],
        ["1", "ASV_1:mass"],
        ["1", "ASV_2:stress"],
        ["1", "derivative_variables"],
        ["2", "DVV_1:x"],
        ["0", "analysis_components"],
        ["7", "eval_id"],
    ]


@pytest.mark.parametrize(
    "text", ["1.5\n2\n", "1.5D0 f 2 g", "2 g\n1.5 f\n", "1.5 one\n2 two\n[ 3 4 ]\n", "1.5 f\n2"]
)
def test_dakota_results(text):
    assert read_results(text, ["f", "g"]) == {"f": 1.5, "g": 2.0}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("FAIL mesh", "reported a failure"),
        ("1.5 f", "1 value"),
        ("1 2 3", "3 value"),
        ("1.5\n*******", "too wide"),
        ("1.5 g\n2", "in place of"),
        ("1,5\n2,5", "decimal point"),
    ],
)
def test_dakota_results_that_fail_the_run(text, message):
    with pytest.raises(ValueError, match=message):
        read_results(text, ["f", "g"])


@pytest.mark.parametrize(
    "text",
    [
        *("{rho = 500}", "{rho=5.0e2}", "{rho = other}", "{kind = 'oak'}", "{area = pi * r**2}"),
        *("{2 * rho}", "{sqrt(2)}", "{max(P, 1)}", "{q * P:.3f}", "{'%.3f' % P}", "{% x = 1 %}"),
        *("{P if P > 0 else 0}", "{include('mesh.inc')}"),
    ],
)
def test_an_expression_that_stays_as_text_is_noted(text):
    template = Template(f"{{n}}\n{text}", VALUES)
    assert [(each.text, each.line) for each in template.expressions] == [(text, 2)]
    assert template.render(VALUES) == f"3\n{text}"


@pytest.mark.parametrize(
    "text",
    ['{"P": -1}', "{0}", "{-1.5}", "{1, 2}", "{ x = 1; }", "${A=1}", "\\{rho = 500}", "{ a b }"],
)
def test_a_solvers_own_braces_are_not_noted(text):
    assert not Template(text, VALUES).expressions
