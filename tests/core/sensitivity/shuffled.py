"""A campaign on a real ledger, whose runs arrive in random order and in batches of random size."""

import numpy as np

from sobol_flows.session.opening import open_session
from sobol_flows.study.sections import Study
from sobol_tasks.models.messages import Outcome


def run_shuffled(method, inputs, models, folder):
    """The finished analysis of `method`'s settings. The models are called once for each batch."""
    study = Study(
        seed=method.seed,
        inputs=inputs,
        levels=[{"cost": cost, "version": str(cost)} for cost in method.costs[1:]],
        sensitivity=method.settings,
        path=folder / "study.toml",
    )
    rng = np.random.default_rng(0)
    with open_session(study) as session:
        while opened := session.advance():
            missing = rng.permutation(opened.missing())
            rows = missing[: rng.integers(1, len(missing) // 2 + 2)].tolist()
            columns = study.space.columns(opened.block.points[rows])
            values = models[opened.block.level](columns)
            opened.store(rows, [Outcome((("y", None),), value.tobytes()) for value in values])
        return next(session.analyses("sensitivity"))
