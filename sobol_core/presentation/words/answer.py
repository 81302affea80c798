"""The answer in words: what matters, what can be fixed, how sure that is, and what to do next."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sobol_core.presentation.phrases import (
    Finding,
    agreeing,
    count,
    half_width,
    listed,
    named,
    names,
    number,
)
from sobol_core.presentation.view import Analysis, View, analyses_of
from sobol_core.presentation.words import calibration as calibration_words
from sobol_core.presentation.words import indices as index_words

_CASE_STATES = {
    "running": "not finished",
    "failed": "failed",
    "budget": "spent the budget",
    "doubt": "ended in doubt",
}


def answer(view: View) -> list[str]:
    return [f"{finding.topic}: {finding.plain}" for finding in findings(view, analyses_of(view))]


def findings(view: View, analyses: Sequence[Analysis]) -> list[Finding]:
    error = view["results"].get("error")
    found = [Finding("What went wrong", error)] if error else []
    found += [
        Finding("In doubt", f"{analysis.case}: {doubt}" if analysis.case else doubt)
        for analysis in analyses
        for doubt in analysis.doubts
    ]
    if analyses and analyses[0].case:
        return [*found, *_cases(analyses)]
    return found + [finding for analysis in analyses for finding in findings_of(analysis)]


def findings_of(analysis: Analysis) -> list[Finding]:
    found = [Finding("Sweep", " ".join(_sweep(analysis.sweep)))] if analysis.sweep else []
    calibrating = analysis.calibration.get("runs") or analysis.calibration.get("best")
    if calibrating or (analysis.calibration and not analysis.sensitivity):
        found += calibration_words.findings(analysis)
        found += index_words.findings(analysis) if analysis.sensitivity else ()
        found.append(Finding("What next", " ".join(calibration_words.next_steps(analysis))))
    elif analysis.sensitivity:
        found += index_words.findings(analysis)
        waiting = ["The calibration has yet to start."] if analysis.calibration else []
        found.append(Finding("What next", " ".join([*index_words.next_steps(analysis), *waiting])))
    elif analysis.status in ("converged", "budget"):
        found.append(Finding("What next", "Add [sensitivity] to learn which inputs matter."))
    return [finding for finding in found if finding.text]


def _sweep(sweep: Mapping[str, Any]) -> Iterator[str]:
    yield f"{count(sweep['runs'], 'run')}{' so far' if sweep['status'] == 'running' else ''}."
    for row in [row for row in sweep.get("statistics", ()) if row["count"]][:3]:
        median, low, high = (number(row[key], row["sd"]) for key in ("median", "q05", "q95"))
        yield f"{row['output']} has a median of {median}; 90% of the runs gave {low} to {high}."


def _cases(cases: Sequence[Analysis]) -> Iterator[Finding]:
    if calibrated := [case for case in cases if case.calibration.get("best")]:
        yield Finding("Best points", f"The objective is {listed(list(map(_gain, calibrated)))}.")
    if ranked := [case for case in cases if case.indices.leading_kind]:
        yield from _indices_of_cases(ranked)
    sentences = []
    for status, state in _CASE_STATES.items():
        those = [case.case for case in cases if _state(case) == status]
        if len(those) == len(cases):
            sentences.append(f"Every case has {state}.")
        elif those:
            sentences.append(f"{agreeing(those, 'has', 'have')} {state}.")
    yield Finding("Cases", " ".join(sentences) or "Every case has finished.")


def _state(case: Analysis) -> str:
    return "doubt" if case.doubts and case.status in ("budget", "converged") else case.status


def _gain(case: Analysis) -> str:
    best, start = ((case.calibration.get(key) or {}).get("objective") for key in ("best", "start"))
    return f"{number(best)} for {case.case}" + ("" if start is None else f" (from {number(start)})")


def _indices_of_cases(cases: Sequence[Analysis]) -> Iterator[Finding]:
    leaders = {case.case: case.indices.ranked(case.indices.leading_kind)[0] for case in cases}
    counted = []
    for name, times in Counter(leaders.values()).most_common():
        led = [case for case, leader in leaders.items() if leader == name]
        where = "every case" if times == len(cases) > 1 else count(times, "case")
        counted.append(f"{named(name)} in {where if times > 1 else led[0]}")
    yield Finding("What matters", f"The leading input is {listed(counted)}.")
    fixable = [case.indices.fixable.names for case in cases]
    if everywhere := [name for name in fixable[0] if all(name in some for some in fixable)]:
        yield Finding("What can be fixed", f"In every case, {names(everywhere, 12)}.")
    widths = [case.sensitivity["widest"] for case in cases if not case.indices.are_effects]
    if widths and None not in widths:
        interval = cases[0].interval_name
        yield Finding(
            "How sure", f"The widest {interval} of any case is {half_width(max(widths))}."
        )
