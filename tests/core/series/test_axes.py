"""Axes, their reading, the common axis and summaries."""

from collections import Counter
from datetime import UTC, date, datetime, time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import make_interp_spline

from sobol_core import InputError
from sobol_core.calibration.problem.settings import ObservationSettings
from sobol_core.calibration.problem.times import ObservedTimes
from sobol_core.loop.outputs import Layout
from sobol_core.results.axes import AxisRecord
from sobol_core.series.axis import MAX_STEPS, Axis, Series
from sobol_core.series.placement import common_placement
from sobol_core.series.reading import index_axis, read_axis, read_places
from sobol_core.series.summaries import parse_summaries


def axis(*places):
    return Axis.of(np.array(places, dtype=float))


def seconds(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


@given(st.integers(0, 10**6), st.booleans())
def test_interpolation_agrees_with_scipy_and_never_extrapolates(seed, falling):
    rng = np.random.default_rng(seed)
    places, values = np.sort(rng.uniform(0, 10, 12)), rng.normal(size=12)
    order = slice(None, None, -1 if falling else 1)
    wanted = np.sort(rng.uniform(-1, 11, 30))
    found = Series(Axis.of(places[order]), values[order]).at(Axis.of(wanted))
    expected = make_interp_spline(places, values, k=1)(wanted, extrapolate=False)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("places", "message"),
    [
        ([0, 1, 2, 1.5], "turns back from 2 to 1.5 at step 3"),
        ([0, np.nan, 2], "no value at step 1"),
        (np.arange(MAX_STEPS + 1), "the limit is 1,000,000"),
    ],
)
def test_places_that_make_no_axis(places, message):
    with pytest.raises(InputError, match=message):
        Axis.of(np.array(places))


@pytest.mark.parametrize(
    ("columns", "date_format", "kind"),
    [
        ([["2024-03-01 06:30", "2024-03-14"]], None, "dates"),
        ([["2024-03-01T07:30+01:00", "2024-03-14T02:00+02:00"]], None, "utc"),
        ([["03/01/2024", "03/13/2024"], ["06:30:00", "24:00:00"]], None, "dates"),
        ([["01/03/2024 06:30", "14/03/2024 00:00"]], None, "dates"),
        ([["MAR-01-2024", "MAR-14-2024"], ["06:30:00", "00:00:00"]], None, "dates"),
        ([[date(2024, 3, 1), datetime(2024, 3, 14)], [time(6, 30), time(0)]], None, "dates"),
        ([["202403010630", "202403140000"]], "%Y%m%d%H%M", "dates"),
    ],
)
def test_dates_as_they_are_written(columns, date_format, kind):
    read = read_axis(columns, "time", date_format)
    assert read.kind == kind
    assert read.places.tolist() == [seconds(2024, 3, 1, 6, 30), seconds(2024, 3, 14)]
    assert AxisRecord.from_data(AxisRecord.of(read).to_data()).axis == read


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "03/02/2024"], "day or the month first.*date_format"),
        (["2024-03-01 00:00Z", "2024-03-02 00:00"], "every date its zone"),
        (["2024-03-01", "soon"], "'soon' in data row 2"),
        (["1", "two"], "'two' in data row 2"),
        (["2024-02-30"], "no date of the calendar"),
    ],
)
def test_times_that_are_refused(cells, message):
    with pytest.raises(InputError, match=message):
        read_places([cells])


def test_elapsed_times_and_gaps():
    np.testing.assert_array_equal(
        read_places([["0:05", "", "26:00:30"]]).values, [300, np.nan, 93630]
    )


@pytest.mark.parametrize("index", [pd.RangeIndex(3), ["a", "b", "c"], [3, 1, 2], [5.0]])
def test_an_index_that_only_labels_is_no_axis(index):
    assert index_axis(pd.Index(index)) is None


def test_runs_at_fixed_intervals_keep_their_own_steps():
    placed = common_placement("y", Counter([axis(*range(n)) for n in (20, 19, 21)]))
    assert (placed.axis, placed.warnings) == (axis(*range(19)), ())


def test_a_short_common_span_and_a_run_that_broke_off_are_reported():
    ends = (10, 10.5, 11, 6, 0.2)
    axes = Counter(Axis.of(np.linspace(0, end, 30 + n)) for n, end in enumerate(ends))
    placed = common_placement("y", axes)
    assert placed.axis.span == (0, 6)
    assert "In 1 of 5 runs" in placed.warnings[0]
    assert "60% of a usual run's span" in placed.warnings[1]


def test_summaries_follow_the_axis_and_not_the_steps():
    t = np.pi * np.linspace(0, 1, 2001) ** 3
    names = ("peak", "time_of_peak", "mean", "integral", "last")
    summaries = parse_summaries({name: f"{name}(y)" for name in names})
    found = [summary.of(Series(Axis.of(t), np.sin(t))) for summary in summaries]
    assert found == pytest.approx([1, np.pi / 2, 2 / np.pi, 2, 0], abs=2e-3)


def test_the_low_decades_of_a_logarithmic_axis_are_not_taken_for_rounding():
    sweep = Axis.of(np.logspace(3, 9, 7))
    assert sweep.covers(np.array([10, 999.999, 1.000001e9])).tolist() == [False, True, True]
    assert Axis.of(np.array([1e-9, 1.0])).covers(np.array([0.0, np.nan])).tolist() == [True, False]


def test_a_short_year_that_may_come_first_is_refused():
    with pytest.raises(InputError, match="year first or last"):
        read_places([["24-06-03", "24-06-04"]])
    assert np.ptp(read_places([["24-06-03", "24-06-04"]], "%y-%m-%d").values) == 86400
    assert np.ptp(read_places([["24/06/03", "25/06/03"]]).values) == 86400


def observed(cells, **keys):
    return ObservedTimes(ObservationSettings(file="gauge.csv", axis="t", **keys), [cells])


def test_a_zone_given_by_name_is_known_as_one():
    places = read_places([["1970-01-01 01:00 CET"]], "%Y-%m-%d %H:%M %Z")
    assert (places.values.tolist(), places.kind) == ([0], "utc")


@pytest.mark.parametrize(
    ("cell", "keys", "advice"),
    [
        ("6/13/2024 1:00 PM", {"date_format": "%m/%d/%Y %H:%M %p"}, "as %I"),
        ("2024-06-13", {"date_format": "%Y-%M-%d"}, "the month is %m"),
        ("1:30", {"origin": "2024-01-01", "unit": "hours"}, "taken in seconds"),
    ],
)
def test_slips_that_would_shift_the_observations_are_refused(cell, keys, advice):
    with pytest.raises(InputError, match=advice):
        observed([cell], **keys)


@pytest.mark.parametrize("window", [("01/06/2024", "01/07/2024"), ("2024-06-01", "2024-07-01")])
def test_a_window_may_be_written_like_the_table(window):
    times = observed(["13/06/2024", "02/07/2024"], date_format="%d/%m/%Y", window=window)
    assert times.in_window.tolist() == [True, False]


def test_a_message_places_a_step_on_its_axis():
    layout = Layout((("flow", 2), ("bare", 2)), (("flow", Axis.of(np.array([0, 0.5]))),))
    assert layout.quoted("flow[1]") == "'flow[1]' (at 0.5)"
    assert layout.quoted("bare[1]") == "'bare[1]'"
