import pytest
from hypothesis import given
from hypothesis import strategies as st

from sobol_core.presentation.index_set import IndexSet
from sobol_core.presentation.pages.answer import answer
from sobol_core.presentation.phrases import number
from sobol_core.results.indices import Indices
from tests import views

ISHIGAMI = {"a": 0.314, "b": 0.442, "c": -0.002}, {"a": 0.558, "b": 0.442, "c": 0.244}


def said(indices, **changes):
    stored = views.campaign([], sensitivity=views.sensitivity(indices, **changes))
    return "\n".join(answer(views.loaded(stored)))


def test_the_answer_for_ishigami():
    text = said(views.records(*ISHIGAMI))
    assert "a matters most: it has a part in 56% (55% to 57%)" in text
    assert "About 25% of the variance of y comes from no input alone" in text
    assert "c acts together with other inputs; the effect alone cannot be told from zero" in text
    assert "What can be fixed: Nothing" in text
    assert "pin down b first" in text


def test_overlapping_intervals_name_no_winner():
    text = said(views.records({}, {"a": 0.5, "b": 0.48}, half_width=0.05))
    assert "matters most" not in text
    assert "do not settle whether a or b comes first" in text


def test_an_input_is_fixed_only_when_its_whole_interval_is_small():
    totals = {"a": 1.0, "b": 0.001}
    assert "What can be fixed: b;" in said(views.records({}, totals, half_width=0.01))
    unsure = said(views.records({}, totals, half_width=0.05))
    assert "Nothing. The total index of b cannot be told from zero" in unsure


def test_first_order_indices_alone_fix_nothing():
    assert "Only total indices show" in said(views.records(ISHIGAMI[0], {}))


def test_an_input_that_rules_a_small_output_is_not_fixed():
    big, small = {"a": 1.0, "b": 0.0}, {"a": 0.0, "b": 1.0}
    outputs = {"stress": big, "gap": small, "*": big}
    indices = [row for name, totals in outputs.items() for row in views.records({}, totals, name)]
    assert IndexSet(Indices.from_records(indices)).fixable.names == []


@given(st.lists(st.floats(0, 0.03), min_size=1, max_size=60))
def test_what_can_be_fixed_is_small_even_together(totals):
    named = {f"x{i}": total for i, total in enumerate(totals)}
    fixable = IndexSet(Indices.from_records(views.records({}, named, half_width=0.001))).fixable
    assert sum(named[name] for name in fixable.names) == pytest.approx(fixable.together)
    assert fixable.together <= 0.05


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"status": "budget", "runs_needed": 1200}, "about 1,200 more runs would reach ±0.02"),
        ({"status": "running", "runs_needed": 1}, "has not finished; about 1 more run would"),
        ({"status": "failed"}, "finished runs are kept"),
    ],
)
def test_what_to_do_next(changes, words):
    assert words in said(views.records(*ISHIGAMI), **changes)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("series", "the lead changes: start at steps 1 to 19 and rate at steps 21 to 39"),
        ("calibration", "rate (0.38 to 0.45) is pinned down. start is not pinned down"),
        ("calibration", "start lies on a bound"),
        ("cases", "The leading input is rate in 2 cases, start in sector 2"),
        ("morris", "As a first cut, all but k0, k1, k2, k3 and k4."),
        ("sweep", "median of 1000000000.37"),
        ("running", "not every index has an interval yet"),
    ],
)
def test_each_kind_of_campaign(kind, words):
    assert words in "\n".join(answer(views.loaded(views.VIEWS[kind]())))


def test_a_calibration_that_waits_for_its_screening():
    view = views.running_view()
    view["results"]["calibration"] = {"status": "running", "runs": 0, "best": None}
    last = answer(views.loaded(view))[-1]
    assert last.endswith("has not finished. The calibration has yet to start.")


def test_no_index_is_no_claim():
    assert "What matters" not in said([])
    assert "There are no indices after 256 runs" in said([])


@pytest.mark.parametrize(
    ("value", "spread", "text"),
    [(70000.0, None, "70000"), (1e9 + 0.25, 0.5, "1000000000.25"), (-1e-9, None, "-1e-09")],
)
def test_numbers_show_the_differences_that_count(value, spread, text):
    assert number(value, spread) == text
