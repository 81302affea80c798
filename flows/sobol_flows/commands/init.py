"""`sobol init`."""

import shutil
from pathlib import Path

from sobol_core.errors import InputError, suggest

STARTER = "starter"


def examples_folder() -> Path:
    """Inside the package when installed from a wheel, and at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    return (package if (package / "examples").is_dir() else package.parents[1]) / "examples"


def write_example(example: str, target: Path | None) -> None:
    known = sorted(path.parent.name for path in examples_folder().glob("*/study.toml"))
    name = (example or STARTER).replace("-", "_")
    if name not in known:
        if target or not ("/" in name or name.startswith(".") or Path(example).is_dir()):
            raise InputError(
                f"there is no example {example!r}. {suggest(name, known)} For a new study "
                f"in a folder of that name, use `sobol init {STARTER} {example}`."
            )
        name, target = STARTER, Path(example)
    target = target or Path()
    files = sorted(path for path in (examples_folder() / name).iterdir() if path.is_file())
    for file in files:
        if (target / file.name).exists():
            raise InputError("this file exists; name another folder.", file=target / file.name)
    try:
        target.mkdir(parents=True, exist_ok=True)
        for file in files:
            print(shutil.copyfile(file, target / file.name))
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}.", file=target) from None
    print(f"Next: sobol check {target / 'study.toml'}, then sobol run {target / 'study.toml'}")
