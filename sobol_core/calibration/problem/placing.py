"""Where a fit to observations needs the series that have axes."""

from collections.abc import Mapping

from sobol_core.calibration.problem.observations import ObservationTable
from sobol_core.errors import located
from sobol_core.loop.outputs import Layout
from sobol_core.series.placement import (
    Placement,
    RunAxes,
    common_placement,
    exact_placement,
    placement_by_step,
    refuse_unreached,
)

_ADVICE = "Run the model for longer, or leave observations out with `window = [first, last]`."
_WITHOUT_AXIS = "To compare them at the observations' times, name that column as observations.axis."


def observed_placements(
    table: ObservationTable, layout: Layout, axes: Mapping[str, RunAxes], exact: bool
) -> dict[str, Placement]:
    """At the observations' own places; unless `exact`, on a common axis that spans them.

    Screening takes the second, so that its indices do not change with the observations' times.
    """
    placements = {}
    for output, column in table.observed_outputs(layout).items():
        if not (own := axes.get(output)):
            continue
        if table.times is None:
            placements[output] = placement_by_step(output, own, _WITHOUT_AXIS)
        elif wanted := table.wanted_axis(output, column, own.most_common(1)[0][0]):
            with located("axis"):
                if exact:
                    placements[output] = exact_placement(output, own, wanted, _ADVICE)
                else:
                    refuse_unreached(output, own, wanted, _ADVICE)
                    placements[output] = common_placement(output, own, wanted)
    return placements
