"""The readers of `[model.outputs]`."""

import h5py
import netCDF4
import numpy as np
import pytest

from sobol_core.errors import InputError
from sobol_tasks.models.readers.settings import OutputReader

REPORT = """
  ******************
  Node Depth Summary
  ******************

  ----------------------------------------------------------
                           Average  Maximum  Time of Max
                             Depth    Depth   Occurrence
  Node           Type       Meters   Meters  days hr:min
  ----------------------------------------------------------
  J1             JUNCTION     0.11     0.33     0  01:32
  River          OUTFALL      0.16     0.50     0  01:39
  ----------------------------------------------------------
  System         ALL          0.27     0.83     0  01:39

  <<< Link C1 >>>
  -----------------------------------------
                             Flow  Velocity
  Date        Time            CMS     m/sec
  -----------------------------------------
  06/03/2024  23:30:00      0.100     1.000
  06/04/2024  00:00:00      0.200     2.000

\f                             Flow  Velocity
  Date        Time            CMS     m/sec
  -----------------------------------------
  06/04/2024  01:00:00    3.0D-01     3.000

  <<< Link C10 >>>
  -----------------------------------------
                             Flow  Velocity
  Date        Time            CMS     m/sec
  -----------------------------------------
  06/03/2024  23:30:00      9.000     9.000
"""
XML = """<?xml version="1.0"?>
<run xmlns="urn:solver" cost="7"><mass> 1.5D+00 </mass><q>1 2 4</q><t>0 1 3</t>
<step time="0"><edge id="a" v="1"/><edge id="b" v="9"/></step>
<step time="2.5"><edge id="a" v="3"/></step></run>"""


@pytest.fixture
def read(tmp_path):
    def read(content, **keys):
        path = tmp_path / "out"
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return OutputReader.parse(keys).source().read(path)

    return read


def pairs(series):
    return list(zip(map(series.axis.label, series.axis.places), series.values, strict=True))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_table_over_two_pages_with_its_dates_in_two_columns(read, encoding):
    saved = REPORT.replace("\n", "\r\n").encode(encoding)
    dates = {"axis": ["Date", "Time"], "date_format": "%m/%d/%Y %H:%M:%S"}
    assert pairs(read(saved, after="Link  C1", column="flow", **dates)) == [
        ("2024-06-03 23:30", 0.1),
        ("2024-06-04", 0.2),
        ("2024-06-04 01:00", 0.3),
    ]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"column": "Maximum Depth", "row": "River"}, 0.5),
        ({"column": "average"}, [0.11, 0.16]),
        ({"column": 3, "row": 0}, 0.33),
        ({"after": "<<< Link", "column": "Velocity", "row": -1, "match": "all"}, [3, 9]),
        ({"after": "<<< Link", "column": "CMS", "match": "last"}, 9),
    ],
)
def test_columns_and_rows_of_a_report(read, keys, expected):
    assert read(REPORT, **{"after": "Node Depth Summary"} | keys) == expected


def test_pages_with_titles_are_joined_by_their_header(read):
    page = "Transient analysis, page {}\nIndex   time   v(out)\n------\n{}\t{}\t{}\t\n"
    text = page.format(1, 0, "0.0e+00", 5) + page.format(2, 1, "1.0e-03", 6)
    series = read(text, after="Index time", match="all", column="v(out)", axis="time")
    assert pairs(series) == [("0", 5), ("0.001", 6)]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (REPORT, {"after": "Link C2"}, "nothing matches the marker"),
        (REPORT, {"after": "Link"}, "matches 2 times; add match"),
        (REPORT, {"after": "Summary", "column": "Depth"}, "several .* 2: 'Average Depth Meters'"),
        (REPORT, {"after": "Summary", "column": 2, "row": "Rivr"}, "Did you mean 'River'"),
        (REPORT, {"after": "Link C1", "axis": ["Date", "Time"]}, "day or the month first"),
        ("T\nx Flow\n1.0 2.0\n2.0-3.0\n3.0 4.0", {}, "line 4 has 1 cells"),
        ("T\nx Flow\n1.0 2.0\n2.0 *****\n3.0 4.0", {}, "too wide"),
        ("T\nx Flow\n1.0 2.0\n**** ****\n3.0 4.0", {}, "too wide"),
        ("T\nNothing flooded.", {}, "no rows of numbers follow line 1"),
    ],
)
def test_a_report_that_cannot_be_read_surely(read, text, keys, message):
    with pytest.raises(ValueError, match=message):
        read(text, **{"after": "T", "column": "Flow"} | keys)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("Time (s);q\n0;1\n2,5;3", {"column": "q", "axis": "time"}),
        ('{"a": {"t": [0, 2.5], "q": [1, "3"]}}', {"key": "a.q", "axis": "a.t"}),
        ("h=1 t=0\nh=3 t=2.5D0", {"regex": r"h=(?P<value>\S+) t=(?P<axis>\S+)", "match": "all"}),
        (XML, {"xpath": "//edge[@id='a']/@v", "axis": "step/@time"}),
    ],
)
def test_each_reader_gives_an_axis(read, content, keys):
    assert pairs(read(content, **keys)) == [("0", 1), ("2.5", 3)]


def test_xml(read):
    assert read(XML, xpath="mass") == read(XML, xpath="/run/mass/text()") == 1.5
    assert read(XML, xpath="@cost") == read(XML, xpath="run/@cost") == 7
    assert read(XML, xpath="//edge/@v", match="all") == [1, 9, 3]
    assert pairs(read(XML.encode("utf-16"), xpath="q", axis="t"))[2] == ("3", 4)
    for content, keys, message in (
        (XML, {}, "matches 3 times"),
        (XML, {"axis": "step/@time"}, "3 values for 2 steps"),
        (XML[:-9], {}, "no sound XML"),
    ):
        with pytest.raises(ValueError, match=message):
            read(content, xpath="//edge/@v", **keys)


def test_numpy(read, tmp_path):
    table = np.array([[0.0, 1], [2.5, 3]])
    with (tmp_path / "out").open("wb") as stream:
        np.save(stream, table)
    assert pairs(read(None, variable="[:, 1]", axis="[:, 0]")) == [("0", 1), ("2.5", 3)]
    with (tmp_path / "out").open("wb") as stream:
        days = np.array(["2024-01-01", "2024-01-03"], "datetime64[D]")
        np.savez(stream, head=table, days=days, mass=4, things=np.array([{}]))
    assert read(None, variable="mass") == 4
    assert pairs(read(None, variable="head[-1]", axis="days"))[1] == ("2024-01-03", 3)
    for variable, message in (
        ("head", r"shape \(2, 2\); pick one"),
        ("head[5]", "subscript exceeds"),
        ("hed", "Did you mean 'head'"),
        ("things", "pickle"),
    ):
        with pytest.raises(ValueError, match=message):
            read(None, variable=variable)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_is_unpacked_with_its_gaps_and_dates(read, tmp_path, form):
    with netCDF4.Dataset(tmp_path / "out", "w", format=form) as file:
        file.createDimension("time", 2)
        file.createDimension("site", 2)
        time = file.createVariable("time", "f8", ("time",))
        time.units, time[:] = "hours since 2024-02-28 12:00", [0, 36]
        level = file.createVariable("level", "i2", ("time", "site"), fill_value=-99)
        level.scale_factor = 0.5
        level[:] = np.ma.masked_equal([[1.5, 2], [2.5, 0]], 0)
    series = read(None, variable="level[:, 0]", axis="time")
    assert pairs(series) == [("2024-02-28 12:00", 1.5), ("2024-03-01", 2.5)]
    np.testing.assert_equal(read(None, variable="level[:, 1]"), [2, np.nan])


def test_hdf5_reads_only_what_is_asked_for(read, tmp_path):
    with h5py.File(tmp_path / "out", "w") as file:
        file.create_dataset("results/field", (10**7, 10**4), "f8", chunks=(10, 10))[:3, 7] = 2
    assert read(None, variable="/results/field[:3, 7]") == [2, 2, 2]
    with pytest.raises(ValueError, match="at most 1,000,000"):
        read(None, variable="results/field[:, 7]")
    with pytest.raises(ValueError, match="Did you mean 'results/field'"):
        read(None, variable="results/feld")
    with pytest.raises(ValueError, match="damaged, or no NumPy"):
        read("plain text", variable="x")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"xpath": "a", "key": "b"}, "only one of"),
        ({"regex": "x", "axis": "t"}, "axis: this key goes with column"),
        ({"after": "Table"}, "after: this key goes with column"),
        ({"column": 2}, "position goes only with after"),
        ({"column": "q", "row": "J1"}, "label goes only with after"),
        ({"column": "q", "row": 1, "axis": "t"}, "one row makes no series"),
        ({"xpath": "a[@"}, "no path that can be followed"),
        ({"variable": "h[1.5]"}, "no variable"),
    ],
)
def test_keys_that_do_not_go_together(keys, message):
    with pytest.raises(InputError, match=message):
        OutputReader.parse(keys)


def test_a_default_that_is_spelt_out_leaves_the_fingerprint_alone():
    spelt = OutputReader.parse({"regex": "x", "match": "last"})
    assert spelt.model_dump(exclude_defaults=True) == {"regex": "x"}


EMPTY_SECTION = """
  Node Flooding Summary
  *********************
  No nodes were flooded.

  Outfall Loading Summary
  ***********************
  ---------------------------
  Node      |Flow|     Volume
  ---------------------------
  River      0.745      3.075

  Step 1
  did not converge
  Step 2
  Node      Volume
  River      1.000
"""
CALCULIX = "".join(
    f"""
 displacements (vx,vy,vz) for set TOP and time  0.{step}000000E+00

         1  {step}.100000E+00  2.547206E-04  1.071961E-03
         7  {step}.700000E+00 -2.546669E-04 -1.078789E-03
"""
    for step in (3, 6)
)


@pytest.mark.parametrize("title", ["Node Flooding Summary", "Step 1"])
def test_a_section_without_a_table_does_not_get_the_next_ones(read, title):
    with pytest.raises(InputError, match="before the next title"):
        read(EMPTY_SECTION, after=title, column="Volume", row=0)


def test_a_column_is_named_as_it_is_printed(read):
    assert read(EMPTY_SECTION, after="Outfall Loading Summary", column="|Flow|") == 0.745


def test_a_numbered_node_over_the_times_in_calculix_titles(read):
    keys = {"after": "displacements", "match": "all", "column": "vx"}
    assert pairs(read(CALCULIX, **keys, row="1", axis="time")) == [("0.3", 3.1), ("0.6", 6.1)]
    assert read(CALCULIX, **keys, row=1) == [3.7, 6.7]
    with pytest.raises(InputError, match="there is no column 'time'"):
        read(CALCULIX, **keys | {"column": "time"})


def test_the_next_numbered_title_is_no_row(read):
    assert read("Step 1\nn  v\n1  5\nStep 2\nn  v\n1  6\n", after="Step 1", column="v") == 5
