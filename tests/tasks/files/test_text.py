import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sobol_core.errors import InputError
from sobol_tasks.files.numbers import parse_number
from sobol_tasks.files.text import decode, read_text

TEXT = "épaisseur = 3 µm\nT = 20 °C\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_is_the_same_however_it_was_saved(encoding, newline):
    assert decode(TEXT.replace("\n", newline).encode(encoding)) == TEXT


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("głębokość", "cp1250"), ("расход", "cp1251"), ("温度", "cp932"), ("débit", "mac_roman")],
)
def test_an_expected_name_settles_the_code_page(name, encoding):
    assert decode(f"t,{name}\n".encode(encoding), [name]) == f"t,{name}\n"


def test_another_script_is_detected_from_a_sentence():
    text = "Расход воды на входе в трубу, измеренный утром после дождя\n"
    assert decode(text.encode("cp1251")) == text


def test_a_stray_byte_does_not_spoil_the_other_accents():
    assert decode(TEXT.encode() + b"\xe9").startswith(TEXT)


def test_a_missing_file_names_the_nearest(tmp_path):
    (tmp_path / "observed.csv").touch()
    with pytest.raises(InputError, match=r"no such file. Did you mean 'observed.csv'"):
        read_text(tmp_path / "observd.csv")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.5D+03", 1500),
        ("0.577-104", 0.577e-104),
        ("-.25+101", -0.25e101),
        (" 2. ", 2),
        ("1q2", 100),
        ("\N{MINUS SIGN}3", -3),
        ("-1.#INF00", -math.inf),
        ("+Infinity", math.inf),
    ],
)
def test_fortran_and_c_spellings(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize("text", ["NaN", "-nan(ind)", "1.#QNAN", "-1.#IND00"])
def test_spellings_of_nan(text):
    assert math.isnan(parse_number(text))


@pytest.mark.parametrize("text", ["*******", "", "1,5", "2024-001", "1.5-2", "1_000", "1.2.3"])
def test_what_is_no_number_is_refused(text):
    with pytest.raises(ValueError, match="number"):
        parse_number(text)


@given(st.floats(allow_nan=False))
def test_every_digit_is_kept(value):
    assert parse_number(f"{value:.17E}".replace("E", "D")) == value
