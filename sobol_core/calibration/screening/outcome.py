"""What releasing the fixed inputs has changed in the selection, and what it leaves in doubt."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from sobol_core.calibration.screening.release import Release, is_release
from sobol_core.calibration.screening.selection import InputSelection, share_unseen_by
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import History
from sobol_core.results.calibration import CalibrationDiagnostics, CalibrationSummary, ScreenedInput

# A sentence with more names than this is no longer read.
_MOST_NAMES = 8


def after_group_tests(selection: InputSelection, points: int) -> InputSelection:
    """The indices of so few `points` have then decided nothing, and no run can contradict them."""
    assert selection.report
    unseen = share_unseen_by(points)
    update = {"rule": "group tests", "explained": math.nan, "unseen_share": unseen}
    return InputSelection(selection.columns, report=selection.report.model_copy(update=update))


def after_releases(
    selection: InputSelection,
    space: InputSpace,
    columns: tuple[int, ...],
    releases: Sequence[Release],
    history: History,
) -> InputSelection:
    """`columns` are those that the search now calibrates."""
    assert selection.report
    has_opened = releases[0].state.opening
    later = releases[1:] if has_opened else releases

    def decided(row: ScreenedInput, own: Sequence[int]) -> ScreenedInput:
        if row.decision == "dropped" or (has_opened and row.decision in ("kept", "undecided")):
            decision = "dropped" if set(own).isdisjoint(columns) else "kept"
            return row.model_copy(update={"decision": decision})
        return row

    pairs = zip(selection.report.inputs, space.factors, strict=True)
    update: dict[str, object] = {"inputs": tuple(decided(row, f.columns) for row, f in pairs)}
    if later:
        update |= {"cost_of_fixing": later[-1].gain, "released_runs": later[-1].runs}
    warnings = selection.warnings
    if taken := {column for release in later for column in release.columns}:
        warnings += (
            f"Screening fixed {_listed(space, taken)}, but runs near the best point showed an "
            "effect there, so the search went on with more inputs.",
        )
    return replace(
        selection,
        columns=columns,
        warnings=warnings,
        report=selection.report.model_copy(update=update),
        dropped=tuple(column for column in selection.dropped if column not in columns),
        doubts=tuple(_doubts(space, later, history)),
    )


def summary_after_tuning(
    space: InputSpace, searched: CalibrationSummary, tuned: CalibrationSummary
) -> CalibrationSummary:
    """The search's own summary, with the best point of one that counts the `tuned` inputs too.

    So few runs cannot show how these trade off, so the ranges stay those of the search.
    """
    assert searched.best
    assert searched.screening
    assert tuned.best
    names = [name for name in tuned.selected if name not in searched.selected]
    columns = {space.names.index(name) for name in names}
    rows = tuple(
        row.model_copy(update={"decision": "tuned"})
        if row.decision == "dropped" and columns.intersection(factor.columns)
        else row
        for row, factor in zip(searched.screening.inputs, space.factors, strict=True)
    )
    update: dict[str, object] = {
        "selected": (*searched.selected, *names),
        "fixed": tuned.fixed,
        "best": tuned.best.model_copy(update={"constraints": searched.best.constraints}),
        "screening": searched.screening.model_copy(update={"inputs": rows}),
    }
    if near := searched.near_optimal:
        basis = f"{near.basis}, before the minor inputs were tuned"
        update["near_optimal"] = near.model_copy(update={"basis": basis})
    return searched.model_copy(update=update).warned(
        f"Tuning the minor inputs {_listed(space, columns)} took the objective from "
        f"{searched.best.objective:.6g} to {tuned.best.objective:.6g}. They have no near-optimal "
        "ranges, and the others' are those from before. To keep one at its start value, name it in "
        "exclude."
    )


def diagnostics_after_tuning(
    searched: CalibrationDiagnostics, tuned: CalibrationDiagnostics
) -> CalibrationDiagnostics:
    return searched.model_copy(update={"progress": tuned.progress, "fit": tuned.fit})


def _doubts(space: InputSpace, releases: Sequence[Release], history: History) -> Iterator[str]:
    for release in releases:
        searched = sum(len(b) for b in history.blocks[release.end :] if not is_release(b))
        if (late := release.large & release.columns) and searched <= len(late):
            yield (
                f"The search took up {_listed(space, late)} with too few runs left to calibrate "
                "more inputs. Raise max_runs."
            )
    if not releases:
        return
    last, advice = releases[-1], "Lower threshold, or use include; the stored runs are reused."
    if last.is_tuning:
        if last.large:
            yield (
                f"Tuning predicts a clear gain from {_listed(space, last.large)}, so the search "
                "should have had more inputs. Use include; the stored runs are reused."
            )
    elif left_out := last.large - last.columns:
        yield (
            f"Screening fixed {_listed(space, left_out)}, where a change moves the objective "
            f"clearly at the best point. {advice}"
        )
    elif last.gain > last.state.margin and not last.columns:
        yield (
            f"Releasing the fixed inputs gained {last.gain:.3g} at the best point, though no "
            f"single one stands out. {advice}"
        )


def _listed(space: InputSpace, columns: Iterable[int]) -> str:
    names = [space.names[column] for column in sorted(columns)]
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")
