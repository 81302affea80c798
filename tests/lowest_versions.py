"""Prints a pin of each direct dependency at the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"


def lowest_versions():
    project = tomllib.loads(PYPROJECT.read_text())["project"]
    lowest = {}
    for requirement in [*project["dependencies"], *project["optional-dependencies"]["cluster"]]:
        bound = re.fullmatch(r"([\w.-]+)>=([\w.]+)(?:,.*)?", requirement)
        if not bound:
            raise SystemExit(f"Give {requirement!r} a lower bound, as in name>=1.2.")
        lowest[bound[1]] = bound[2]
    return lowest


if __name__ == "__main__":
    for name, version in lowest_versions().items():
        print(f"{name}=={version}")
