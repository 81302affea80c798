"""After a retry: which of an analysis's stored blocks it still needs.

Failures keep a method from stopping, so those of an outage draw in block after block. Once the
first are mended, the later ones may never have been asked for.
"""

from collections.abc import Callable, Sequence

from sobol_core.loop.history import Block, History, Stop
from sobol_tasks.campaign.open_block import OpenBlock
from sobol_tasks.campaign.stage import LoopStage
from sobol_tasks.ledger.blocks import StoredBlock


def is_to_be_remade(opened: OpenBlock) -> bool:
    return any(map(opened.runs.is_set_aside, opened.keys))


def blocks_in_place_of(
    rest: Sequence[StoredBlock],
    open_block: Callable[[Block], OpenBlock],
    stage: LoopStage,
    history: History,
) -> list[StoredBlock] | None:
    """`rest` follows `history`, and its first block lacks runs. None if it is to stay as it is.

    While it holds good runs it stays, since new proposals might not come back to those.
    """
    if not any(open_block(stored.block).ended().keys for stored in rest):
        return []
    if not isinstance(stage.propose(history), Stop):
        return None
    if not stage.is_search:
        return []
    # The best point may be among the runs that came later.
    cut = ((stored, open_block(stored.block).ended().block) for stored in rest)
    return [stored._replace(block=part, is_estimated=False) for stored, part in cut if len(part)]
