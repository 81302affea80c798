import bz2
import gzip
import json
import lzma

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sobol_core.errors import InputError
from sobol_tasks.files import packed
from sobol_tasks.files.tables import (
    METADATA_KEY,
    number_column,
    read_table,
    write_table,
)

CLEAN = "site,débit,n\nBern,1234.5,1\nGenève,-0.25,2\nZug,NA,3\n"
COLUMNS = {"site": ["Bern", "Genève", "Zug"], "débit": [1234.5, -0.25, np.nan], "n": [1, 2, 3]}
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SUFFIXES = [".csv", ".tsv", ".xlsx", ".parquet"]
SAVED = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "    "),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "aligned decimal commas": EUROPEAN.replace(";", " "),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Flows, measured in 2024\n\n" + CLEAN,
    "padded title": "Flows,,\nStation,12,\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "stray spaces": CLEAN.replace(",", " , "),
    "comments": f"# by the logger\n{HEADER}\n# restarted, at 3\n{BODY}",
    "numpy header": "# " + CLEAN.replace(",", " "),
    "dakota header": "%" + CLEAN.replace(",", " "),
    "units row": f"{HEADER}\n,m3/s,-\n{BODY}",
    "ruled": f"{HEADER}\n-----,---,---\n{BODY}".replace(",", " "),
    "repeated header": CLEAN.replace("Zug", f"{HEADER}\nZug"),
    "footnote": CLEAN + "Source: the canton\n",
    "row numbers": ",site,débit,n\n0,Bern,1234.5,1\n1,Genève,-0.25,2\n2,Zug,,3",
    "fortran": CLEAN.replace("1234.5", "1.2345D+03").replace("NA", "*******"),
    "decomposed accents": CLEAN.replace("é", "e\u0301").replace("è", "e\u0300"),
    **{word: CLEAN.replace("NA", word) for word in ("#N/A", "#DIV/0!", "n/a", "-", "null", "nan")},
}


@pytest.fixture
def read(tmp_path):
    def saved_and_read(text, expected=(), encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return read_table(tmp_path / "table.csv", expected)

    return saved_and_read


@pytest.mark.parametrize("expected", [(), tuple(COLUMNS)])
@pytest.mark.parametrize("form", SAVED)
def test_each_form_gives_the_clean_table(read, form, expected):
    pd.testing.assert_frame_equal(read(SAVED[form], expected), pd.DataFrame(COLUMNS))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_saved_on_windows(read, encoding):
    table = read(EUROPEAN.replace("\n", "\r\n"), encoding=encoding)
    pd.testing.assert_frame_equal(table, pd.DataFrame(COLUMNS))


def test_names_match_up_to_case_spaces_and_units(read):
    table = read("Flow Rate,E (MPa),e,q[0]\n1,2,3,4\n", ["flow_rate", "e", "E", "q"])
    assert list(table) == ["flow_rate", "E", "e", "q[0]"]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("y\n1,5\n2,25\n", {"y": [1.5, 2.25]}),
        ("peak flow\n1\n2\n", {"peak flow": [1, 2]}),
        ("a;b\n1,234;2\n", {"a": [1.234], "b": [2]}),
        ("a,b\n", {"a": [], "b": []}),
        ("coat,y\nnone,1\nNA,2\n#red,3\n", {"coat": ["none", "NA", "#red"], "y": [1, 2, 3]}),
        ("run,y\n12e4,1\nab3f,2\n", {"run": ["12e4", "ab3f"], "y": [1, 2]}),
        ("wet,y\nTRUE,1\nfalse,2\n", {"wet": [True, False], "y": [1, 2]}),
        ("m,s\n1,2\n3,4\n", {"m": [1, 3], "s": [2, 4]}),
        ("a,b\nlow wall,red oak\n", {"a": ["low wall"], "b": ["red oak"]}),
    ],
)
def test_small_and_odd_tables(read, text, columns):
    assert read(text).to_dict("list") == columns


def test_runs_without_outputs_yet_stay_rows(read):
    table = read("run,a,y,z\nr1,1,,\nr2,2,,\nr3,3,5,6\n", ["run", "y"])
    np.testing.assert_array_equal(table["y"], [np.nan, np.nan, 5])


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-02-01", "2024-03-25"),
        ("01/02/2024", "25/03/2024"),
        ("2/1/2024", "3/25/2024"),
        ("01.02.2024", "25.03.2024"),
        ("1 Feb 2024", "25-Mar-24"),
        ("2024-02-01T01:00:00+01:00", "2024-03-25 00:00"),
    ],
)
def test_dates(read, dates):
    table = read("day,y\n{},1\n{},2\n".format(*dates))
    assert table["day"].tolist() == [pd.Timestamp("2024-02-01"), pd.Timestamp("2024-03-25")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("1,2\n3,4\n", "add a header"),
        ("a,a\n1,2\n", "2 columns are named 'a'"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "line 4 has 3 values for 2 names"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "decimal"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", "line 3 .* write NaN"),
        ("a\tb\n1,234\t2\n", "'1,234' may be 1234 or a number near 1"),
        ("a;b\n1.234;2,5\n", "'1.234' may be 1234"),
        ("a;b\n1.5;1\n2,5;2\n", "different decimal marks"),
        ("day,y\n01/02/2024,1\n", "day or the month first"),
        ("site,y\nA,1\nB,2\nTotal,3\n", "line 4, 'Total', sums up"),
        ("y\n-\n1\n", "units or missing values"),
        ('a,b\n1,"x\n2,y\n3,z\n', "quotation mark"),
    ],
)
def test_what_is_ambiguous_or_broken_names_its_cause(read, text, message):
    with pytest.raises(InputError, match=f"table.csv: .*{message}"):
        read(text)


def test_an_ambiguous_column_that_nobody_needs_stays_text(read):
    assert read("day,y\n01/02/2024,1\n", ["y"])["day"].tolist() == ["01/02/2024"]


def test_a_stray_word_among_numbers_is_named(read):
    table = read("t;y\n0;1,5\n1;about 2\n")
    with pytest.raises(InputError, match="column 'y': 'about 2' in data row 2"):
        number_column(table, "y")
    with pytest.raises(InputError, match="Did you mean 'y'"):
        number_column(table, "Y")


def test_a_workbook_with_a_cover_sheet_and_margins(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me", "first"])
    sheet = book.create_sheet()
    for row in [["Flows"], [], [" Site", "DÉBIT", "n"], ["Bern", 1234.5, 1]]:
        sheet.append([None, *row])
    for row in [["Genève", "-0.25", 2], [], ["Zug", "#N/A", 3]]:
        sheet.append([None, *row])
    book.save(tmp_path / "book.xlsx")
    table = read_table(tmp_path / "book.xlsx", COLUMNS)
    pd.testing.assert_frame_equal(table, pd.DataFrame(COLUMNS))


@pytest.mark.parametrize(
    ("start", "message"),
    [(b"PAR1", "damaged"), (b"PK\x03\x04", "no readable"), (b"\xd0\xcf\x11\xe0", "old .xls")],
)
def test_binary_files_that_cannot_be_read(tmp_path, start, message):
    (tmp_path / "table").write_bytes(start + b"broken")
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "table")


@pytest.mark.parametrize("shape", [(5, 3), (5, 1)])
@pytest.mark.parametrize("options", [{}, {"delimiter": ","}, {"header": "made on 3 May"}])
def test_a_matrix_without_names(tmp_path, shape, options):
    values = np.random.default_rng(0).normal(size=shape)
    values[0, 0] = np.nan
    np.savetxt(tmp_path / "X.txt", values, **options)
    table = read_table(tmp_path / "X.txt", ["a"], needs_header=False)
    np.testing.assert_array_equal(table.to_numpy(), values)


def test_a_marked_cell_is_told_from_an_empty_one(tmp_path):
    (tmp_path / "t.csv").write_text("run,y\n1,2.5\n2,\n3,failed\n4,NaN\n")
    column = pyarrow.array([2.5, None, np.nan, np.nan])
    pyarrow.parquet.write_table(pyarrow.table({"y": column}), tmp_path / "t.parquet")
    for name in ("t.csv", "t.parquet"):
        table = read_table(tmp_path / name, marked=np.inf)
        np.testing.assert_array_equal(table["y"], [2.5, np.nan, np.inf, np.inf])


@pytest.mark.parametrize("suffix", SUFFIXES)
@given(values=st.lists(st.floats(allow_infinity=False), min_size=1, max_size=4))
def test_floats_come_back_exactly(tmp_path_factory, suffix, values):
    path = tmp_path_factory.getbasetemp() / f"floats{suffix}"
    write_table(pd.DataFrame({"run": range(len(values)), "y": values}), path)
    np.testing.assert_array_equal(read_table(path)["y"], values)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_text_comes_back_as_it_was(tmp_path, suffix):
    labels = ["=SUM(A1)", "-a", "@b", "'=c", "<script>", 'a, "b";\nc', "é $", "#red"]
    frame = pd.DataFrame({"=1+1": labels, "# of bolts": range(len(labels))})
    for table in (frame, frame.iloc[:, ::-1]):
        write_table(table, tmp_path / f"t{suffix}")
        pd.testing.assert_frame_equal(read_table(tmp_path / f"t{suffix}", table.columns), table)


def test_a_spreadsheet_sees_no_formula(tmp_path):
    frame = pd.DataFrame({"=1+1": ["=2+2"], "y": [-1.5]})
    write_table(frame, tmp_path / "t.csv")
    write_table(frame, tmp_path / "t.xlsx")
    assert (tmp_path / "t.csv").read_text() == "'=1+1,y\n'=2+2,-1.5\n"
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [("=1+1", "s"), ("=2+2", "s")]


def test_parquet_keeps_metadata_and_mixed_labels(tmp_path):
    write_table(pd.DataFrame({"mesh": [1, "auto"]}), tmp_path / "t.parquet", {"seed": 3})
    stored = pyarrow.parquet.read_schema(tmp_path / "t.parquet").metadata
    assert json.loads(stored[METADATA_KEY.encode()]) == {"seed": 3}
    assert read_table(tmp_path / "t.parquet")["mesh"].tolist() == ["1", "auto"]


@pytest.mark.parametrize(("name", "message"), [("t.doc", ".csv"), ("no/t.csv", "be written")])
def test_a_table_that_cannot_be_written(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        write_table(pd.DataFrame({"y": [1]}), tmp_path / name)


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize(
    "labels",
    [["#1", "#2", "#3"], ["#red", "#blue", "#tan"], ["%5", "oak", "!x"], ["a", "//b", "%"]],
)
def test_a_label_that_starts_like_a_comment_is_data(read, labels, separator):
    rows = [f"{label},{i},{'NA' if i == 2 else i}" for i, label in enumerate(labels)]
    text = "\n".join(["mix,a,y", "# restarted", *rows]).replace(",", separator)
    table = read(text, ["y"])
    assert (table["mix"].tolist(), table["a"].tolist()) == (labels, [0, 1, 2])


@pytest.mark.parametrize(
    "text", ["a,y\n1,2\n#3,4\n5,6\n", "a y\n1 2\n# 3 4\n5 6\n", "a,y\nx,2\n# x,4\nz,6\n"]
)
def test_a_row_that_is_commented_out_is_announced(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    warnings = []
    assert read_table(tmp_path / "t.csv", warn=warnings.append)["y"].tolist() == [2, 6]
    assert "line 3 was passed over" in warnings[0]


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_a_compressed_table_is_read_up_to_a_limit(tmp_path, monkeypatch, pack):
    path = tmp_path / "t.gz"
    path.write_bytes(pack(CLEAN.encode()))
    pd.testing.assert_frame_equal(read_table(path), pd.DataFrame(COLUMNS))
    path.write_bytes(pack(CLEAN.encode())[:-9])
    with pytest.raises(InputError, match="cut short"):
        read_table(path)
    monkeypatch.setattr(packed, "LARGEST_UNPACKED", 2**20)
    path.write_bytes(pack(b"1\n" * 2**20))
    with pytest.raises(InputError, match="limit of 1 MB"):
        read_table(path)


@pytest.mark.parametrize(
    ("header", "row", "name"),
    [
        ("Time forces(pressure viscous)", "((1 2 3) (4 7.5 6))", "forces_viscous_y"),
        ("Time\tforces(pressure, viscous)", "((1 2 3) (4 7.5 6))", "forces_viscous_y"),
        ("Time (total_x total_y total_z)", "(1 2 7.5)", "total_z"),
        ("Time\tp\tareaAverage(U)", "3\t(7.5 2 3)", "areaAverage(U)_x"),
        ("Probe 0 1\n# Time", "(1 2 3) (4 7.5 6)", "probe1_y"),
    ],
)
def test_openfoams_vectors_are_columns(read, header, row, name):
    table = read(f"# CofR : (0 0 0)\n# {header}\n1 \t{row}\n2 \t{row}\n", [name])
    assert (table["Time"].tolist(), table[name].tolist()) == ([1, 2], [7.5, 7.5])


def test_one_quoted_column_is_not_split(read):
    assert read('y\n"1,5"\n"2,25"\n"3,5"\n')["y"].tolist() == [1.5, 2.25, 3.5]
    assert read('site\n"Bern, CH"\n"Ulm, DE"\n"Graz, AT"\n')["site"][0] == "Bern, CH"
