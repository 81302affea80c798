"""`sobol ask`, `sobol tell` and `sobol adopt`."""

from collections import Counter
from contextlib import suppress
from pathlib import Path

from sobol_core.errors import InputError, ModelError
from sobol_core.presentation.phrases import count
from sobol_flows.commands.terminal import note, print_results
from sobol_flows.session.opening import open_session
from sobol_flows.study.sections import Study
from sobol_flows.study.stages import STAGES
from sobol_tasks.campaign.adoption import Adopter, adopt_table
from sobol_tasks.campaign.exchange import Fate, refuse_to_overwrite, take_outputs, write_block
from sobol_tasks.publishing.results import read_results

_FATES: dict[Fate, str] = {
    "new": "stored",
    "failed": "stored as failed",
    "known": "known already",
    "blank": "passed over as not yet run (write `failed` in a cell if its run failed)",
}


def ask(path: Path, file: Path, directory: Path | None) -> None:
    study = Study.load(path)
    _refuse_studys_file(study, file)
    with open_session(study, directory) as session:
        opened = session.advance()
        refuse_to_overwrite(session.blocks(), file, bool(study.levels))
        written = write_block(opened, study.space, file, bool(study.levels))
        if opened:
            session.write_results()
            print(f"Wrote {written:,} runs to {file}. Add a column for each output.")
        else:
            session.publish()
            print(f"The campaign is finished, so {file} has no rows.")


def _refuse_studys_file(study: Study, path: Path) -> None:
    """A table of `ask` may since have become the study's sweep, or its observations."""
    names = [study.path.name, study.inputs, *study.model.files]
    for case in study.variants.values():
        for kind in STAGES:
            if section := case.section(kind):
                names += kind.files(section)
    files = (study.folder / name for name in names if isinstance(name, str))
    if path.is_file() and any(file.is_file() and file.samefile(path) for file in files):
        raise InputError("the study reads this file; ask into another.", file=path)


def tell(path: Path, file: Path, directory: Path | None, as_json: bool) -> None:
    study = Study.load(path)
    with open_session(study, directory) as session:
        with suppress(ModelError):  # The table may hold the successes that were lacking.
            session.advance()
        counts = take_outputs(session.blocks(), file, bool(study.levels), _warn)
        note(_rows(counts))
        if opened := session.advance():
            session.write_results()
            note(f"{len(opened.missing()):,} runs are wanted next; `sobol ask` lists them.")
        else:
            session.publish()
        results = read_results(session.ledger)
    print_results(results, as_json)


def adopt(path: Path, file: Path, directory: Path | None) -> None:
    study = Study.load(path)
    with open_session(study, directory) as session:
        cases = [stage.case.space for stage in session.stages]
        adopter = Adopter(session.call, study.space, study.space_data, cases)
        fates, outputs, outside = adopt_table(session.levels[0], adopter, file, _warn)
        session.write_results()
    print(_rows(fates))
    if outputs:
        print(f"Taken as outputs: {', '.join(outputs)}.")
    if outside:
        _warn(f"{count(outside, 'row')} outside the study's inputs will count only after an edit.")
    for name in dict.fromkeys(stage.name for stage in session.stages if not stage.inherits):
        _warn(f"With these settings, the {name} uses only runs at the points of its own design.")
    if fates["new"]:
        print(f"Next: sobol run {path}")


def _rows(counts: Counter[Fate]) -> str:
    fates = [f"{counts[fate]:,} {words}" for fate, words in _FATES.items() if counts[fate]]
    return f"Rows: {', '.join(fates) or 'none'}."


def _warn(text: str) -> None:
    note(f"Warning: {text}")
