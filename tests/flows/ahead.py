"""What the tests of `run_ahead` share, on this machine and on Slurm."""

from tests.projects import Project

AHEAD = "[compute]\nrun_ahead = true\n"
# It stops after its first block, of 32 runs.
ONE_BLOCK = '[sensitivity]\nmethod = "pce"\ntolerance = 0.5\n'


def without_runs_ahead(project, tmp_path):
    """The results of the study as it stands, in a campaign of its own."""
    plain = Project(tmp_path / "plain")
    for path in project.folder.iterdir():
        if path.name in ("study.toml", "model.py", "solver.sh"):
            plain.write(path.name, path.read_text().partition(AHEAD)[0])
    return plain.run()
