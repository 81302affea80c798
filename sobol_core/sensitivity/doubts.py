"""What the runs themselves say against an answer, whichever method gave it."""

import numpy as np

from sobol_core.failures.codes import spelt, suspected_codes
from sobol_core.failures.region import FailingRegion
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import History
from sobol_core.results.indices import Doubt
from sobol_core.sensitivity.rounding import varying_columns

# Taking a share of the space away moves an index by up to about this many times that share.
_MOST_INFLUENCE = 3.0
# A code for failure shows in the first runs, if at all.
_MOST_RUNS_FOR_CODES = 5000
# It shows in any step of a series, so a few steps are enough.
_MOST_STEPS_FOR_CODES = 16


def code_doubts(history: History) -> list[Doubt]:
    """A doubt for each output that holds values such as -9999."""
    outputs, doubts = history.outputs[:_MOST_RUNS_FOR_CODES], []
    for name, part in history.layout.slices.items():
        steps = np.unique(np.linspace(part.start, part.stop - 1, _MOST_STEPS_FOR_CODES).astype(int))
        steps = np.union1d(steps, part.start + np.fmax.reduce(np.abs(outputs[:, part])).argmax())
        if codes := sorted({code for step in steps for code in suspected_codes(outputs[:, step])}):
            listed = ", ".join(map(spelt, codes))
            count = np.isin(history.outputs[:, part], codes).any(axis=1).sum()
            text = (
                f"Output {name!r} is {listed} in {count:,} of {history.runs:,} runs, which looks "
                f"like a code for failure. If it is, declare it: `missing = [{listed}]` under "
                f"[model], or `--missing {listed.replace(' ', '')}` for a table; a Python function "
                "may return NaN. If it is a real result, set `check_codes = false` under "
                "[sensitivity]."
            )
            doubts.append(Doubt(text, 1.0))
    return doubts


def region_doubts(
    space: InputSpace, runs: History, region: FailingRegion, objection: str
) -> list[Doubt]:
    """`objection` is why the method cannot describe the part that ran, or empty if it can."""
    why = objection
    if region.unmapped:
        names = ", ".join(space.names[column] for column in region.unmapped)
        why = f"Runs fail in a pattern of {names} that could not be mapped"
    if not why:
        return []
    share = 1 - runs.succeeded.mean() if objection else region.misfit
    text = (
        f"{why}, so the indices of the part that ran cannot be told. Mend the "
        "failures, or narrow the inputs' ranges to where runs succeed."
    )
    return [Doubt(text, _MOST_INFLUENCE * share)]


def constant_warnings(runs: History) -> list[str]:
    varies = varying_columns(runs)
    return [
        f"Output {name!r} is constant, up to rounding, so it has no indices. "
        "The inputs may not reach the model: check its templates and readers."
        for name, columns in runs.layout.slices.items()
        if runs.succeeded.sum() > 1 and not varies[columns].any()
    ]
