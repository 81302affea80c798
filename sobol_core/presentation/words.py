"""The answer in words: what matters, what can be fixed, how sure that is, and what to do next."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from sobol_core.presentation.phrases import agreeing, count, listed, number, share
from sobol_core.presentation.view import NEGLIGIBLE, Analysis, Index, IndexSet, View, analyses_of

_NOTABLE_INTERACTION = 0.05
_MOST_NAMED = 5


class Finding(NamedTuple):
    topic: str
    text: str


def answer(view: View) -> list[str]:
    return [f"{topic}: {text}" for topic, text in findings(view, analyses_of(view))]


def findings(view: View, analyses: Sequence[Analysis]) -> list[Finding]:
    results = view["results"]
    found = [Finding("What went wrong", results["error"])] if results.get("error") else []
    found += _sweep(results.get("sweep") or {})
    for analysis in analyses:
        if not analysis.case:
            found += findings_of(analysis)
    if cases := [analysis for analysis in analyses if analysis.case]:
        found += _cases(cases)
    if results.get("sweep") and not analyses:
        found.append(Finding("What next", "Add [sensitivity] to learn which inputs matter."))
    return found or [Finding("No answer yet", "No stage of this campaign has a result so far.")]


def findings_of(analysis: Analysis) -> list[Finding]:
    found = list(_calibration(analysis.calibration)) if analysis.calibration else []
    if analysis.sensitivity:
        indices = analysis.indices
        found += [Finding("What matters", _what_matters(indices, out)) for out in indices.featured]
        found += [Finding("What matters", text) for text in _changes_of_lead(indices)]
        found.append(Finding("Interactions", _interactions(indices)))
        if not analysis.calibration:
            found.append(Finding("What can be fixed", _what_can_be_fixed(indices)))
        found.append(Finding("How sure", _how_sure(analysis)))
    steps = _after_calibration if analysis.calibration else _after_sensitivity
    found.append(Finding("What next", " ".join(steps(analysis))))
    return [finding for finding in found if finding.text]


def _what_matters(indices: IndexSet, output: str) -> str:
    kind = indices.leading_kind
    if not kind:
        return ""
    values, ranked = indices.of(kind, output), indices.ranked(kind, [output])
    subject = f"For {indices.label(output)}"
    if kind == "mu_star":
        return f"{subject}, the largest mean effects are those of {listed(ranked[:_MOST_NAMED])}."
    clear = [name for name in ranked if not values[name].may_be_zero]
    if not clear:
        return f"{subject}, no input's index can be told from zero yet."
    first, *others = clear
    notable = [name for name in others if values[name].estimate >= NEGLIGIBLE]
    role = {"total": "has a part in", "first": "alone explains", "shapley": "accounts for"}[kind]
    rivals = [name for name in ranked if name != first and values[name].high > values[first].low]
    verb = role if rivals else f"matters most: it {role}"
    text = f"{subject}, {first} {verb} {_with_interval(values[first])} of the variance."
    if named := [f"{name} ({share(values[name].estimate)})" for name in notable]:
        text += f" Next come{'s' * (len(named) == 1)} {listed(named, _MOST_NAMED - 1)}."
    if rivals:
        text += f" The runs do not settle whether {first} or {rivals[0]} comes first."
    return text


def _changes_of_lead(indices: IndexSet) -> Iterator[str]:
    for output, columns in list(indices.series.items())[:2]:
        leaders = []
        for step, column in columns.items():
            values = indices.of(indices.leading_kind, column)
            ranked = indices.ranked(indices.leading_kind, [column])
            if len(ranked) > 1 and values[ranked[0]].low > values[ranked[1]].high:
                leaders.append((ranked[0], step))
        spells = []
        for name, spell in groupby(leaders, key=lambda leader: leader[0]):
            first, *later = (step for _, step in spell)
            spells.append(f"{name} at step{f's {first} to {later[-1]}' if later else f' {first}'}")
        if len(spells) > 1:
            yield f"Along {output} the lead changes: {listed(spells, 4)}."


def _with_interval(index: Index) -> str:
    low, high = share(index.low), share(index.high)
    shown = f" ({low} to {high})" if index.has_interval and low != high else ""
    return share(index.estimate) + shown


def _interactions(indices: IndexSet) -> str:
    def interacting(output: str) -> float:
        return 1 - sum(index.estimate for index in indices.of("first", output).values())

    output = max(indices.featured, key=interacting)
    first, total = indices.of("first", output), indices.of("total", output)
    sentences = []
    if len(first) > 1:
        # The errors of the first-order indices add up, here taken as independent.
        doubt = math.hypot(*((index.high - index.low) / 2 for index in first.values()))
        rest = interacting(output)
        if rest > max(doubt, _NOTABLE_INTERACTION):
            sentences.append(
                f"About {share(rest)} of the variance of {indices.label(output)} comes from no "
                "input alone."
            )
        elif rest + doubt < _NOTABLE_INTERACTION:
            sentences.append("They are slight: the inputs' effects nearly add up.")
    hidden = [
        name
        for name, index in total.items()
        if name in first and first[name].may_be_zero and index.low > first[name].high
        if index.estimate > _NOTABLE_INTERACTION
    ]
    if hidden:
        sentences.append(
            f"{agreeing(hidden, 'acts', 'act')} together with other inputs; the effect alone "
            "cannot be told from zero."
        )
    for kind in indices.kinds(("second", "closed"))[:1]:
        pair = indices.ranked(kind, [output])[0]
        if not (index := indices.of(kind, output)[pair]).may_be_zero:
            what = "strongest interaction is" if kind == "second" else "pair that explains most is"
            sentences.append(f"The {what} {pair}, with {_with_interval(index)}.")
    return " ".join(sentences)


def _what_can_be_fixed(indices: IndexSet) -> str:
    if not indices:
        return ""
    total = indices.of("total")
    if not total:
        unclear = [name for name, index in indices.of("first").items() if index.may_be_zero]
        zero = f"The index of {listed(unclear)} cannot be told from zero. " if unclear else ""
        return f"{zero}Only total indices show that an input can be fixed, and there are none here."
    names, together = indices.fixable
    others = {name: index for name, index in total.items() if name not in names}
    sentences = []
    if names:
        whose = "the variance" if len(indices.columns) == 1 else "any output's variance"
        who = "it has" if len(names) == 1 else "together they have"
        many = f"{len(names)} of the {len(total)} inputs, marked in the table of indices"
        which = many if len(names) > 12 else listed(names, 12)
        sentences.append(f"{which}; {who} a part in {share(together)} of {whose}.")
    if small := [name for name, index in others.items() if index.high <= NEGLIGIBLE]:
        but = "the small parts add up" if len(indices.columns) == 1 else "not everywhere"
        how = "one by one" if len(indices.columns) == 1 else "overall"
        sentences.append(f"{agreeing(small, 'matters', 'matter')} little {how}, but {but}.")
    if unclear := [n for n, index in others.items() if index.may_be_zero and n not in small]:
        sentences.append(
            f"The total index of {listed(unclear)} cannot be told from zero, but is not yet "
            "surely small."
        )
    if names:
        return " ".join(sentences)
    return " ".join(
        [
            "Nothing.",
            *(sentences or [f"Each may have a part in over {NEGLIGIBLE:.0%} of the variance."]),
        ]
    )


def _how_sure(analysis: Analysis) -> str:
    summary = analysis.sensitivity
    runs = count(summary["runs"], "run")
    if not analysis.indices:
        return f"There are no indices after {runs}."
    explanation = (summary.get("details") or {}).get("explanation", "")
    if summary.get("widest") is None:
        return f"After {runs}, not every index has an interval yet. {explanation}".strip()
    return (
        f"After {runs}, the widest {analysis.interval_name} is ±{summary['widest']:.2g}. "
        f"{explanation}"
    ).strip()


def _after_sensitivity(analysis: Analysis) -> Iterator[str]:
    summary, indices = analysis.sensitivity, analysis.indices
    status, needed = summary["status"], summary.get("runs_needed")
    more = (
        f"about {count(needed, 'more run')} would reach ±{summary['tolerance']:g}" if needed else ""
    )
    if status == "running":
        yield f"The analysis has not finished{f'; {more}' if more else ''}."
    elif status == "failed":
        yield "The analysis failed. Mend the cause, then run it again; finished runs are kept."
    elif not indices:
        yield "See the warnings: no output varied over enough runs."
    elif more:
        yield f"If this is not sure enough, {more}."
    if status in ("converged", "budget") and indices.of("first"):
        output = indices.featured[0]
        name = indices.ranked("first", [output])[0]
        if not (index := indices.of("first", output)[name]).may_be_zero:
            yield (
                f"To narrow {indices.label(output)}, pin down {name} first: knowing it exactly "
                f"would remove {share(index.estimate)} of the variance, on average."
            )
    elif status in ("converged", "budget") and indices.fixable.names:
        yield "Fix the inputs that do not matter, and study the rest more closely."


def _calibration(summary: Mapping[str, Any]) -> Iterator[Finding]:
    best, selected = summary.get("best"), summary.get("selected", [])
    if not best:
        yield Finding("Best point", "There is none yet.")
        return
    ranges = (summary.get("near_optimal") or {}).get("ranges", [])
    spreads = {row["input"]: row["high"] - row["low"] for row in ranges if "low" in row}
    values = [f"{name} = {number(best['inputs'][name], spreads.get(name))}" for name in selected]
    start = (summary.get("start") or {}).get("objective")
    objective = summary.get("objective") or {}
    yield Finding(
        "Best point",
        f"{listed(values, 8)} give{'s' * (len(values) == 1)} {objective.get('name', 'objective')} "
        f"= {number(best['objective'])}"
        + (f", against {number(start)} at the start" if start is not None else "")
        + f", after {count(summary['runs'], 'run')}.",
    )
    pinned = [f"{row['input']} ({_extent(row)})" for row in ranges if row["identified"]]
    loose = [row["input"] for row in ranges if not row["identified"]]
    sentences = [f"{agreeing(pinned, 'is', 'are')} pinned down."] if pinned else []
    if loose:
        sentences.append(
            f"{agreeing(loose, 'is', 'are')} not pinned down: very different values do nearly "
            "as well."
        )
    yield Finding("How well determined", " ".join(sentences))
    if fixed := list(summary.get("fixed") or ()):
        explained = (summary.get("screening") or {}).get("explained")
        kept = f"; those calibrated explain {share(explained)} of the variance" if explained else ""
        yield Finding("What was fixed", f"{listed(fixed, 10)}{kept}.")


def _extent(row: Mapping[str, Any]) -> str:
    if "values" in row:
        return " or ".join(map(str, row["values"]))
    return " to ".join(number(row[end], row["high"] - row["low"]) for end in ("low", "high"))


def _after_calibration(analysis: Analysis) -> Iterator[str]:
    summary = analysis.calibration
    ranges = (summary.get("near_optimal") or {}).get("ranges", [])
    yield {
        "running": "The calibration has not finished; the best point may still move.",
        "failed": "The calibration failed. Mend the cause, then run it again.",
        "budget": "The budget is spent; a larger max_runs may find a better point.",
        "converged": "The search has converged.",
    }[summary["status"]]
    if bounded := [row["input"] for row in ranges if row["on_bound"]]:
        yield f"{agreeing(bounded, 'lies', 'lie')} on a bound: widen the range, if that is sound."
    if loose := [row["input"] for row in ranges if not row["identified"]]:
        yield f"Do not rely on the value of {listed(loose)} without other evidence."


def _sweep(sweep: Mapping[str, Any]) -> Iterator[Finding]:
    if not sweep:
        return
    rows = [row for row in sweep.get("statistics", ()) if row["count"]]
    so_far = " so far" if sweep["status"] == "running" else ""
    sentences = [f"{count(sweep['runs'], 'run')}{so_far}."]
    for row in rows[:3]:
        median, low, high = (number(row[key], row["sd"]) for key in ("median", "q05", "q95"))
        sentences.append(
            f"{row['output']} has a median of {median}; 90% of the runs gave {low} to {high}."
        )
    yield Finding("Sweep", " ".join(sentences))


def _cases(cases: Sequence[Analysis]) -> Iterator[Finding]:
    ranked = [case.indices for case in cases if case.indices.leading_kind]
    if leaders := Counter(indices.ranked(indices.leading_kind)[0] for indices in ranked):
        counted = [f"{name} in {count(times, 'case')}" for name, times in leaders.most_common()]
        yield Finding("What matters", f"The leading input is {listed(counted)}.")
        everywhere = set.intersection(*(set(indices.fixable.names) for indices in ranked))
        if names := [name for name in ranked[0].of("total") if name in everywhere]:
            yield Finding("What can be fixed", f"In every case, {listed(names)}.")
        widths = [case.sensitivity["widest"] for case in cases if case.indices]
        if None not in widths:
            name = cases[0].interval_name
            yield Finding("How sure", f"The widest {name} of any case is ±{max(widths):.2g}.")
    if calibrated := [case for case in cases if case.calibration.get("best")]:
        values = [f"{number(c.calibration['best']['objective'])} for {c.case}" for c in calibrated]
        yield Finding("Best points", f"The objective is {listed(values)}.")
    states = {"running": "not finished", "failed": "failed", "budget": "spent the budget"}
    sentences = []
    for status, state in states.items():
        names = [c.case for c in cases if (c.calibration or c.sensitivity)["status"] == status]
        if len(names) == len(cases):
            sentences.append(f"Every case has {state}.")
        elif names:
            sentences.append(f"{agreeing(names, 'has', 'have')} {state}.")
    yield Finding("Cases", " ".join(sentences) or "Every case has converged.")
