"""The ends of a calibration's near-optimal ranges, against real refits by least squares.

`python -m benchmarks.range_ends [part] [--seeds N]`
"""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks.calibration_doubts import Scenario, decay, reservoirs
from benchmarks.harness import MarkdownTable, main
from sobol_core.arrays import Floats

_TIMES = np.linspace(0.02, 1, 50)
# An end is right if refits put the true one within this share of the range's width of it.
_CLOSE = 0.05


def catchments(u: Floats) -> Floats:
    """Overlapping responses to a storm, each with its own volume, time to peak and spread."""
    volume, delay, spread = (u[:, start::3, None] for start in range(3))
    peak = 0.08 * 1.9 ** (np.arange(volume.shape[1])[:, None] + delay)
    pulses = np.exp(-((np.log(_TIMES / peak) / (0.12 * 2**spread)) ** 2) / 2)
    return (3**volume * pulses).sum(axis=1)


def spectrum(u: Floats) -> Floats:
    """Peaks side by side, each with its own height, place and width."""
    height, place, width = (u[:, start::3, None] for start in range(3))
    count = height.shape[1]
    centre = (np.arange(count)[:, None] + 0.3 + 0.4 * place) / count
    peaks = np.exp(-(((np.linspace(0, 1, 160) - centre) / (0.02 * 2**width)) ** 2) / 2)
    return ((0.5 + height) * peaks).sum(axis=1)


_KEYS = {"max_runs": 300, "batch": 4, "tolerance": 1e-3}
SCENARIOS = {
    "decay": Scenario(decay, 3, {}, 0.05),
    "reservoirs-6": Scenario(reservoirs, 6, _KEYS, 0.05),
    "catchments-12": Scenario(catchments, 12, _KEYS, 0.1),
    "reservoirs-12": Scenario(reservoirs, 12, _KEYS, 0.05),
    "spectrum-24": Scenario(spectrum, 24, _KEYS | {"max_runs": 500}, 0.03),
}


def profile(scenario: Scenario, seed: int, starts: Floats, column: int, value: float) -> float:
    """The least chi-square with one input held, from the best start and the two nearest."""
    observed = scenario.keys(seed)["observations"]["values"]["y"]

    def residuals(others: Floats) -> Floats:
        simulated = scenario.function(np.insert(others, column, value)[None])[0]
        return (simulated - observed) / scenario.error

    chosen = starts[[0, *np.argsort(np.abs(starts[:, column] - value))[:2]]]
    refit = partial(optimize.least_squares, residuals, bounds=(0, 1), ftol=1e-4, max_nfev=40)
    return min(2 * refit(start).cost for start in np.delete(chosen, column, axis=1))


def measure(scenario: Scenario, seeds: range, **keys: object) -> Counter[str]:
    """Counts of ends by kind: too `wide`, too `narrow` or `right`; and `far` over the cut-off.

    At a far end, the best refit is worse than the cut-off by more than the whole margin.
    """
    counts: Counter[str] = Counter()
    scenario = scenario._replace(settings={**scenario.settings, **keys})
    for seed in seeds:
        result = scenario.calibrate(seed)
        near: Any = result.summary["near_optimal"]
        sample: Any = result.diagnostics["near_optimal"]
        real = [list(run["inputs"].values()) for run in near["runs"]]
        starts, level = (
            np.vstack([real, np.transpose(list(sample["inputs"].values()))]),
            near["objective"],
        )
        counts.update(runs=result.runs, doubts=bool(result.doubts), spent=near.get("range_runs", 0))
        for column, row in enumerate(near["ranges"]):
            least = partial(profile, scenario, seed, starts, column)
            for side, sign in (("low", -1), ("high", 1)):
                end, step = row[side], sign * _CLOSE * (row["high"] - row["low"])
                verdict = "right"
                if least(end - step) > level:
                    verdict = "wide"
                elif 0 <= end + step <= 1 and least(end + step) <= level:
                    verdict = "narrow"
                kind = "tested" if row.get(f"{side}_tested") else "untested"
                counts.update([kind, f"{kind} {verdict}"])
                counts[f"{kind} far"] += int(least(end) > 2 * level - result.objective)
    return counts


def ends(seeds: range) -> None:
    heads = [f"{kind}: right, wide, narrow; far" for kind in ("Tested", "Untested")]
    table = MarkdownTable("Problem", "`range_runs`", "Mean runs", "At ends", "In doubt", *heads)
    for name, scenario in SCENARIOS.items():
        for label, keys in (("0", {"range_runs": 0}), ("default", {})):
            counts = measure(scenario, seeds, **keys)
            cells = [
                ", ".join(str(counts[f"{kind} {v}"]) for v in ("right", "wide", "narrow"))
                + f"; {counts[f'{kind} far']}"
                for kind in ("tested", "untested")
            ]
            means = [counts[key] / len(seeds) for key in ("runs", "spent")]
            table.row(name, label, *means, counts["doubts"], *cells)


if __name__ == "__main__":
    main({"ends": ends}, 5)
