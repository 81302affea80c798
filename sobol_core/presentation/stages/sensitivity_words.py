"""A sensitivity analysis in words."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import groupby

from sobol_core.loop.outputs import split_step
from sobol_core.presentation.index_set import NEGLIGIBLE, PAIR_KINDS, Index, IndexSet
from sobol_core.presentation.phrases import (
    Finding,
    agreeing,
    count,
    half_width,
    interval_name,
    listed,
    named,
    names,
    share,
    stretch_label,
)
from sobol_core.presentation.stages.base import AFTER_FAILURE
from sobol_core.results.dependence import MEANINGS
from sobol_core.results.sensitivity import SensitivitySummary

# A smaller share of the variance is not worth a sentence.
_NOTABLE_INTERACTION = 0.05
# A longer list is better read from the table.
_MOST_NAMED = 12
_ROLES = {"total": "has a part in", "first": "alone explains", "shapley": "accounts for"}
_DEPENDENT_ROLES = _ROLES | {"total": "adds to what the others explain", "first": "explains"}


def findings(
    summary: SensitivitySummary, indices: IndexSet, say_fixable: bool
) -> Iterator[Finding]:
    if indices.leading_kind:
        for text in (*(_leaders(indices, out) for out in indices.featured), *_changes(indices)):
            yield Finding("What matters", text)
    if indices.dependent:
        yield how_to_read(indices)
    elif not indices.doubted:
        yield Finding("Interactions", " ".join(_interactions(indices)))
    if indices and say_fixable and not indices.doubted:
        sentences = _below_cutoff(summary, indices) if indices.are_effects else _fixable(indices)
        yield Finding("What can be fixed", " ".join(sentences))
    yield Finding("How sure", " ".join(filter(None, _how_sure(summary, indices))))


def how_to_read(indices: IndexSet) -> Finding:
    meanings = " ".join(MEANINGS[kind] for kind in indices.kinds(MEANINGS))
    dependent = names(indices.dependent, _MOST_NAMED)
    return Finding("How to read it", f"The inputs {dependent} are dependent. {meanings}")


def compared_findings(cases: Mapping[str, IndexSet]) -> Iterator[Finding]:
    leaders = {case: indices.ranked(indices.leading_kind)[0] for case, indices in cases.items()}
    counted = []
    for name, times in Counter(leaders.values()).most_common():
        led = [case for case, leader in leaders.items() if leader == name]
        where = "every case" if times == len(cases) else count(times, "case")
        counted.append(f"{named(name)} in {where if times > 1 else led[0]}")
    yield Finding("What matters", f"The leading input is {listed(counted)}.")
    fixable = [indices.fixable.names for indices in cases.values()]
    if everywhere := [name for name in fixable[0] if all(name in some for some in fixable)]:
        yield Finding("What can be fixed", f"In every case, {names(everywhere, _MOST_NAMED)}.")


def next_steps(summary: SensitivitySummary, indices: IndexSet) -> Iterator[str]:
    status, more = summary.status, ""
    if needed := summary.runs_needed:
        goal = "settle the ranking" if indices.are_effects else f"reach ±{summary.tolerance:g}"
        more = f"about {count(round(float(f'{needed:.2g}')), 'more run')} would {goal}"
    if status == "running":
        yield f"The analysis has not finished{f'; {more}' if more else ''}."
    elif status == "failed":
        yield AFTER_FAILURE
    elif indices.doubted:
        yield "Settle what is in doubt before you act on these indices; fix no input until then."
    elif not indices:
        yield "See the warnings: no output varied over enough runs."
    else:
        if more:
            yield f"If this is not sure enough, {more}."
        elif status == "converged" and not indices.are_effects:
            yield "The tolerance is met, so no more runs are needed."
        yield from _advice(indices)


def _advice(indices: IndexSet) -> Iterator[str]:
    output = indices.featured[0]
    for name in indices.ranked("first", [output])[:1]:
        if not (index := indices.of("first", output)[name]).may_be_zero:
            yield (
                f"To narrow the spread of {indices.label(output)}, pin down {named(name)} first: "
                f"knowing it exactly would remove {share(index.estimate)} of the variance, "
                "on average."
            )
    if indices.are_effects:
        yield "Estimate the Sobol' indices of the inputs that are left, with another method."


def _leaders(indices: IndexSet, output: str) -> str:
    kind = indices.leading_kind
    values, ranked = indices.of(kind, output), indices.ranked(kind, [output])
    subject = f"For {indices.label(output)}"
    if indices.are_effects:
        return f"{subject}, the largest mean effects are, in order, those of {names(ranked[:5])}."
    first, *others = ranked
    if all(index.may_be_zero for index in values.values()):
        if indices.doubted:
            return f"{subject}, nothing is sure; on the face of it, {named(first)} leads."
        return f"{subject}, no index can be told from zero yet; {named(first)} leads so far."
    competitors = [name for name in others if not values[name].high <= values[first].low]
    role = (_DEPENDENT_ROLES if indices.dependent else _ROLES)[kind]
    verb = role if competitors or not others else f"matters most: it {role}"
    text = f"{subject}, {named(first)} {verb} {_with_interval(values[first])} of the variance."
    following = [
        f"{named(name)} ({share(values[name].estimate)})"
        for name in others
        if values[name].estimate >= NEGLIGIBLE and not values[name].may_be_zero
    ]
    if following:
        text += f" Next {'comes' if len(following) == 1 else 'come'} {listed(following, 4)}."
    if competitors:
        either = f"{named(first)} or {named(competitors[0])}"
        text += f" The runs do not settle whether {either} comes first."
    return text


def _changes(indices: IndexSet) -> Iterator[str]:
    for output, columns in list(indices.series.items())[:2]:
        leaders = []
        for step, column in columns.items():
            values = indices.of(indices.leading_kind, column)
            ranked = indices.ranked(indices.leading_kind, [column])
            if len(ranked) > 1 and values[ranked[0]].low > values[ranked[1]].high:
                leaders.append((named(ranked[0]), step))
        spells = []
        for name, spell in groupby(leaders, key=lambda leader: leader[0]):
            first, *later = (step for _, step in spell)
            stretch = stretch_label(first, max([first, *later]), indices.axes.get(output))
            spells.append(f"{name} at {stretch}")
        if len(spells) > 4:
            turns = list(dict.fromkeys(name for name, _ in leaders))
            yield f"Along {output}, {listed(turns)} take turns in the lead."
        elif len(spells) > 1:
            yield f"Along {output} the lead changes: {listed(spells)}."


def _with_interval(index: Index) -> str:
    low, high = share(index.low), share(index.high)
    shown = f" ({low} to {high})" if index.has_interval and low != high else ""
    return share(index.estimate) + shown


def _interactions(indices: IndexSet) -> Iterator[str]:
    def interacting(output: str) -> float:
        return 1 - sum(index.estimate for index in indices.of("first", output).values())

    output = max(indices.featured, key=interacting)
    first, total = indices.of("first", output), indices.of("total", output)
    if len(first) > 1:
        # The errors of the first-order indices add up, here taken as independent.
        error = math.hypot(*((index.high - index.low) / 2 for index in first.values()))
        rest = interacting(output)
        if rest > error and rest > _NOTABLE_INTERACTION:
            label = indices.label(output)
            yield f"About {share(rest)} of the variance of {label} comes from no input alone."
        elif rest + error < _NOTABLE_INTERACTION:
            yield "They are slight: the inputs' effects nearly add up."
    hidden = [
        named(name)
        for name, index in total.items()
        if name in first and first[name].may_be_zero and index.low > first[name].high
        if index.estimate > _NOTABLE_INTERACTION
    ]
    if hidden:
        yield (
            f"{agreeing(hidden, 'acts', 'act')} together with other inputs; the effect alone "
            "cannot be told from zero."
        )
    for kind in indices.kinds(PAIR_KINDS)[:1]:
        pair = indices.ranked(kind, [output])[0]
        if not (index := indices.of(kind, output)[pair]).may_be_zero:
            what = "strongest interaction is" if kind == "second" else "pair that explains most is"
            yield f"The {what} {named(pair)}, with {_with_interval(index)}."


def _fixable(indices: IndexSet) -> Iterator[str]:
    total = indices.of("total")
    if not total:
        if unclear := [name for name, index in indices.of("first").items() if index.may_be_zero]:
            yield f"The index of {names(unclear)} cannot be told from zero."
        yield "Only total indices show that an input can be fixed, and there are none here."
        return
    fixable, together = indices.fixable
    others = {n: index for n, index in total.items() if n not in (*fixable, *indices.dependent)}
    small = [name for name, index in others.items() if index.high <= NEGLIGIBLE]
    unclear = [name for name, index in others.items() if index.may_be_zero and name not in small]
    alone = len(indices.columns) == 1
    if fixable:
        many = f"{len(fixable)} of the {len(total)} inputs, marked in the table of indices"
        yield (
            f"{many if len(fixable) > _MOST_NAMED else names(fixable, _MOST_NAMED)}; "
            f"{'it has' if len(fixable) == 1 else 'together they have'} a part in "
            f"{share(together)} of the variance{'' if alone else ' of each output'}."
        )
    else:
        yield (
            "Nothing."
            if small or unclear or indices.dependent
            else f"Nothing: no input is surely under {NEGLIGIBLE:.0%}."
        )
    if small:
        how = "one by one, but the parts add up" if alone else "overall, but not for every output"
        yield f"{agreeing(list(map(named, small)), 'matters', 'matter')} little {how}."
    if unclear:
        yield (
            f"The total index of {names(unclear)} cannot be told from zero, but is not yet "
            "surely small."
        )
    if indices.dependent:
        yield "No index shows that a dependent input can be fixed."


def _below_cutoff(summary: SensitivitySummary, indices: IndexSet) -> Iterator[str]:
    details, every = summary.details, indices.ranked("mu_star")
    kept = [name for name in every if name in (*details["important"], *details["undecided"])]
    minor = [name for name in every if name not in kept]
    if not minor:
        yield "Nothing: no input is clearly under the cutoff."
        return
    which = names(minor, _MOST_NAMED) if len(minor) <= len(kept) else f"all but {names(kept, 20)}"
    yield f"As a first cut, {which}. Many minor inputs may still add up."


def _undetermined(indices: IndexSet) -> Iterator[str]:
    counts = Counter(split_step(column)[0] for column in indices.undetermined)
    if steps := [f"{count(counts[name], 'step')} of {name}" for name in sorted(counts)]:
        yield f"Left out as undetermined, with next to no variance: {listed(steps, 4)}."


def _reuse(reused: int, training_only: int) -> str:
    sentence = f"It reused {count(reused, 'stored run')}"
    if not training_only:
        return f"{sentence}, counted among those."
    if training_only == reused:
        return f"{sentence} as well, only to train the surrogate."
    return (
        f"{sentence}: {reused - training_only:,} counted among those, and {training_only:,} only "
        "to train the surrogate."
    )


def _how_sure(summary: SensitivitySummary, indices: IndexSet) -> Iterator[str]:
    runs = count(summary.runs, "run")
    if not indices:
        yield f"There are no indices after {runs}."
        return
    if indices.are_effects:
        yield f"This is a screening from {runs}."
    elif not math.isfinite(summary.widest):
        yield f"After {runs}, not every index has an interval yet."
    else:
        interval = interval_name(summary.confidence)
        yield f"After {runs}, the widest {interval} is {half_width(summary.widest)}."
    yield from _undetermined(indices)
    if summary.reused:
        yield _reuse(summary.reused, summary.training_only or 0)
    if indices.doubted:
        yield "The intervals are widened for what is in doubt."
        return
    yield summary.details.get("explanation", "")
    if summary.status == "converged":
        yield summary.reason
