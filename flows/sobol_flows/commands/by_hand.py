"""`sobol ask` and `sobol tell`."""

from argparse import Namespace
from contextlib import suppress

from sobol_core.errors import InputError, ModelError
from sobol_flows.commands.terminal import note, print_results
from sobol_flows.session import open_session
from sobol_flows.study import Study
from sobol_tasks.exchange import holds_untold_outputs, take_outputs, write_block
from sobol_tasks.results import read_results

_FATES = {
    "new": "stored",
    "failed": "stored as failed",
    "known": "known already",
    "blank": "passed over as not yet run (write `failed` in a cell if its run failed)",
}


def ask(options: Namespace) -> None:
    study = Study.load(options.study)
    with open_session(study, options.dir) as session:
        opened = session.advance()
        if holds_untold_outputs(session.blocks(), options.file, bool(study.levels)):
            raise InputError(
                "it holds outputs that are not stored yet; give it to `sobol tell`, or ask into "
                "another file.",
                file=options.file,
            )
        count = write_block(opened, study.space, options.file, bool(study.levels))
        if opened:
            session.write_results()
            print(f"Wrote {count:,} runs to {options.file}. Add a column for each output.")
        else:
            session.publish()
            print(f"The campaign is finished, so {options.file} has no rows.")


def tell(options: Namespace) -> None:
    study = Study.load(options.study)
    with open_session(study, options.dir) as session:
        with suppress(ModelError):  # The table may hold the successes that were lacking.
            session.advance()
        counts = take_outputs(session.blocks(), options.file, bool(study.levels))
        fates = [f"{counts[fate]:,} {words}" for fate, words in _FATES.items() if counts[fate]]
        note(f"Rows: {', '.join(fates) or 'none'}.")
        if opened := session.advance():
            session.write_results()
            note(f"{len(opened.missing()):,} runs are wanted next; `sobol ask` lists them.")
        else:
            session.publish()
        results = read_results(session.ledger)
    print_results(results, options.json)
