"""`sobol init --from case.pst`."""

from contextlib import ExitStack
from pathlib import Path

from sobol_core.errors import InputError, located
from sobol_flows.session.opening import study_models
from sobol_flows.study.pest.conversion import convert
from sobol_flows.study.sections import Study
from sobol_tasks.files.pest.control import read_control_file
from sobol_tasks.files.tables import write_table
from sobol_tasks.files.writing import write_whole


def import_case(path: Path) -> None:
    """Write the study and its table beside the control file; or neither, if it would not load."""
    case = read_control_file(path)
    study_path = path.parent / f"{path.stem}.toml"
    table_path = path.parent / f"{path.stem}.observations.csv"
    text, table, warnings = convert(case, table_path.name)
    written = [study_path, table_path] if len(table) else [study_path]
    with ExitStack() as undo:
        for file in written:
            _claim(file)
            undo.callback(file.unlink)
        write_whole(study_path, text)
        if len(table):
            write_table(table, table_path)
        study = Study.load(study_path)
        with located(file=path):
            study_models(study)
            study.build_stages()
        undo.pop_all()
    print(*written, sep="\n")
    print("Left out:", *(f"  - {phrase}" for phrase in case.left_out), sep="\n")
    for warning in warnings:
        print(f"Warning: {warning}")
    print(f"Next: sobol check {study_path}, then sobol run {study_path}")


def _claim(file: Path) -> None:
    try:
        file.touch(exist_ok=False)
    except FileExistsError:
        raise InputError("this file exists; rename or remove it first.", file=file) from None
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}.", file=file) from None
