"""A sensitivity analysis in words."""

import math
from collections.abc import Iterator
from itertools import groupby

from sobol_core.presentation.phrases import (
    Finding,
    agreeing,
    count,
    half_width,
    listed,
    named,
    names,
    share,
)
from sobol_core.presentation.view import NEGLIGIBLE, PAIR_KINDS, Analysis, Index, IndexSet

_NOTABLE_INTERACTION = 0.05
_MOST_NAMED = 12
_ROLES = {"total": "has a part in", "first": "alone explains", "shapley": "accounts for"}


def findings(analysis: Analysis) -> Iterator[Finding]:
    indices = analysis.indices
    if indices.leading_kind:
        for text in (*(_leaders(indices, out) for out in indices.featured), *_changes(indices)):
            yield Finding("What matters", text)
    if not indices.doubted:
        yield Finding("Interactions", " ".join(_interactions(indices)))
    # A calibration says what it did fix.
    if indices and not analysis.calibration and not indices.doubted:
        sentences = _below_cutoff(analysis) if indices.are_effects else _fixable(indices)
        yield Finding("What can be fixed", " ".join(sentences))
    yield Finding("How sure", " ".join(filter(None, _how_sure(analysis))))


def next_steps(analysis: Analysis) -> Iterator[str]:
    summary, indices = analysis.sensitivity, analysis.indices
    status, more = summary["status"], ""
    if needed := summary.get("runs_needed"):
        goal = "settle the ranking" if indices.are_effects else f"reach ±{summary['tolerance']:g}"
        more = f"about {count(round(float(f'{needed:.2g}')), 'more run')} would {goal}"
    if status == "running":
        yield f"The analysis has not finished{f'; {more}' if more else ''}."
    elif status == "failed":
        yield "Mend the cause of the failure, then run the study again; finished runs are kept."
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
    rivals = [name for name in others if not values[name].high <= values[first].low]
    verb = _ROLES[kind] if rivals or not others else f"matters most: it {_ROLES[kind]}"
    text = f"{subject}, {named(first)} {verb} {_with_interval(values[first])} of the variance."
    following = [
        f"{named(name)} ({share(values[name].estimate)})"
        for name in others
        if values[name].estimate >= NEGLIGIBLE and not values[name].may_be_zero
    ]
    if following:
        text += f" Next come{'s' * (len(following) == 1)} {listed(following, 4)}."
    if rivals:
        text += f" The runs do not settle whether {named(first)} or {named(rivals[0])} comes first."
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
            spells.append(f"{name} at step{f's {first} to {later[-1]}' if later else f' {first}'}")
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
        doubt = math.hypot(*((index.high - index.low) / 2 for index in first.values()))
        rest = interacting(output)
        if doubt < rest > _NOTABLE_INTERACTION:
            label = indices.label(output)
            yield f"About {share(rest)} of the variance of {label} comes from no input alone."
        elif rest + doubt < _NOTABLE_INTERACTION:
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
    others = {name: index for name, index in total.items() if name not in fixable}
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
            if small or unclear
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


def _below_cutoff(analysis: Analysis) -> Iterator[str]:
    details, every = analysis.sensitivity["details"], analysis.indices.ranked("mu_star")
    kept = [name for name in every if name in (*details["important"], *details["undecided"])]
    minor = [name for name in every if name not in kept]
    if not minor:
        yield "Nothing: no input is clearly under the cutoff."
        return
    which = names(minor, _MOST_NAMED) if len(minor) <= len(kept) else f"all but {names(kept, 20)}"
    yield f"As a first cut, {which}. Many minor inputs may still add up."


def _how_sure(analysis: Analysis) -> Iterator[str]:
    summary = analysis.sensitivity
    runs = count(summary["runs"], "run")
    if not analysis.indices:
        yield f"There are no indices after {runs}."
        return
    if analysis.indices.are_effects:
        yield f"This is a screening from {runs}."
    elif (widest := summary["widest"]) is None:
        yield f"After {runs}, not every index has an interval yet."
    else:
        yield f"After {runs}, the widest {analysis.interval_name} is {half_width(widest)}."
    if analysis.indices.doubted:
        yield "The intervals are widened for what is in doubt."
        return
    yield summary["details"].get("explanation", "")
    if summary["status"] == "converged":
        yield summary.get("reason", "")
