import pytest

from sobol_core.errors import InputError
from sobol_tasks.files.templates import Template, UndefinedField

VALUES = {"w": 1.5, "n": 3, "wood": "oak", "wet": True}


def render(text, syntax="plain", delimiters=("{", "}")):
    return Template(text, VALUES, delimiters, syntax).render(VALUES)


def test_arithmetic_with_and_without_a_format():
    text = "{500 * w} {2*n+1} {-w} { sqrt(n^2 + 16) } |{500 * w:8.2f}| {n * 2:03d} {w/3:.1e}"
    assert render(text) == "750.0 7 -1.5 5.0 |  750.00| 006 5.0e-01"
    assert Template(text, VALUES).used == {"w", "n"}
    assert render("{2 * w} <<2 * w>>", delimiters=("<<", ">>")) == "{2 * w} 3.0"


@pytest.mark.parametrize(
    "text",
    [
        *("double v[] = {max(w, 1), n};", "if (x) { y = 2 * w; }", "int a[] = {1 + 2};"),
        *('{"w": 2, "n-1": 3}', "{n-1:2}", "inlet { type fixedValue; value uniform (w 0 0); }"),
        *("#calc #{ 2 * $w #}", r"\frac{1}{2} 10^{-3} \sqrt{2 x}", "${w:-2} ${n-1} {1..n} a{w,n}"),
        *("awk '{print $1 * w}'", 'print(f"{2 * w:.3f}")', "f'''\n{2 * w:.3f}\n'''"),
        "{" + "(" * 150 + ",}",
    ],
)
def test_a_solvers_own_braces_pass(text):
    assert render(text) == text


def test_faults_of_a_formula():
    with pytest.raises(UndefinedField, match=r"line 2: w / \(n - 3\) has no value"):
        render("\n{w / (n - 3)}")
    with pytest.raises(InputError, match="does not fit"):
        render("{5000 * w:5.1f}")
    with pytest.raises(InputError, match=r"line 1: 2 \* wood: it computes with text"):
        render("{2 * wood}")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{w = 9} {w += 1} {w}", "1.5 1.5 1.5"),
        ("{rho = 5.0e2} {m = rho * w}\n{m / 7}", "500 750\n107.1428571"),
        ("{i = 1},{i += 1},{i *= 1 + 2},{i}", "1,2,6,6"),
        ("a\n  % k = 2 * n\n{k}\n\\% 5 % x", "a\n6\n% 5 % x"),
        ("{kind = 'ash'} {wood = 'ash'} {wet} {w <= 1} {n == 3}", "ash oak True False True"),
        ("|{'%8.2e' % w}|{\"%-3d\" % (n + 1)}|{7 % n}|", "|1.50e+00|4  |1|"),
        ("{max(w, 2) if wet else 0} {sin(30 * rad)} {E = 2e11} {E}", "2 0.5 2e+11 2e+11"),
        ("\\{ {n} \\}", "{ 3 }"),
    ],
)
def test_dprepro(text, expected):
    assert render(text, "dprepro") == expected


def test_dprepro_starts_afresh_for_each_run_and_knows_what_is_used():
    template = Template("{a = w}{a += 1}{n = 2}", VALUES, syntax="dprepro")
    assert template.render(VALUES) == template.render(VALUES) == "1.52.53"
    assert template.used == {"w", "n"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n% for i in range(3):", "line 2: % for i in range.3.: is Python"),
        ("{% x = 1 %}", "is no formula"),
        ("{include('mesh.inc')}", "'include' is no function"),
        ("{later} {later = 1}", "'later' names no input"),
        ("{q += 1}", "'q' names no input"),
        ("solver {\n}", "{ is not closed"),
    ],
)
def test_the_rest_of_dprepro_is_refused_before_any_run(text, message):
    with pytest.raises(InputError, match=message):
        Template(text, VALUES, syntax="dprepro")
