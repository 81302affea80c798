"""`sobol init --from case.pst`."""

import json
import tomllib

import pytest

from benchmarks.pest_cases import case, start_only
from sobol_flows.study.pest.command import command_arguments, command_warnings

CONTROL = r"""
pcf
* control data
restart regularisation
* singular value decomposition
1
* parameter data
Slope  log   factor   2.0   0.1  10  line 1 0 1  # a comment
mean   none  relative 1.D0  -5   5   line 1 0 1
gain   fixed factor   3     0    0   unit 2 1 1
* observation groups
levels
flows cov.mat
* observation data
y1     3.5  2  levels
Y2     5    3  levels
peak   9    0  forecast
cap    4    1  less_than_cap
smooth 0    1  regul_1
total  7    1  flows
* model command line
sh Run.sh
* model input/output
'Model Files\in.tpl' 'Model Files\in.dat'
out.ins  results\out.dat
* prior information
pi1 1.0 * log(slope) = 0.3
& 1.0 regul_2
++ies_num_reals(50) lambdas(0.1, 1)
"""
SCRIPT = """
awk '{ print $1 + $2, 2 * $1 + $2, 3 * $1 + $2, $1, $2, $3 }' "model files/in.dat" > results/out.dat
"""


@pytest.fixture
def pest(project):
    project.write("case.pst", CONTROL)
    project.write("run.sh", SCRIPT)
    project.write("model files/in.tpl", "ptf $\n$SLOPE          $ $mean           $ $gain $\n")
    project.write("out.ins", "pif @\nl1 !y1! !y2! !peak! !cap! !smooth! !total!\n")
    return project


def imported(project):
    project.ok("init", "--from", "case.pst")
    return tomllib.loads((project.folder / "case.toml").read_text())


def best(project):
    return json.loads(project.ok("run", "case.toml", "--json", "--workers", 1))["calibration"][
        "best"
    ]


@pytest.mark.parametrize("version", [1, 2])
def test_an_imported_case_gives_pests_objective(project, version):
    made = case(version)
    made.write(project.folder, version)
    point = made.draw(0)
    imported(project)
    start_only(project.folder / "case.toml", made, point)
    assert best(project)["objective"] == pytest.approx(made.objective(point), rel=1e-12)


def test_it_starts_at_the_initial_values_and_rereads_after_a_change_of_instructions(pest):
    imported(pest)
    pest.edit("max_runs = 100", "max_runs = 1\ntarget = 100", "case.toml")
    first = best(pest)
    assert first["objective"] == pytest.approx((2 * 0.5) ** 2)
    assert first["outputs"]["peak"] == 7
    pest.edit("y1,levels,3.5,4.0", "y1,levels,3.5,8", "case.observations.csv")
    assert best(pest)["objective"] == pytest.approx(8 * 0.5**2)
    pest.edit("!y1! !y2!", "!y2! !y1!", "out.ins")
    assert "sobol reread" in pest.refusal("run", "case.toml")
    pest.ok("reread", "case.toml")
    assert best(pest)["objective"] == pytest.approx(8 * 1.5**2 + 9 * 2**2)
    assert len(list(pest.folder.glob("case.campaign/runs/r*"))) == 1


def test_parameters_keep_their_meaning(pest):
    assert imported(pest)["inputs"] == {
        "slope": {"dist": "loguniform", "low": 0.1, "high": 10, "nominal": 2},
        "mean": {"low": -5, "high": 5, "nominal": 1},
        "gain": 7,
    }


def test_what_is_left_out_is_named_in_the_terminal_and_in_the_study(pest):
    said = pest.ok("init", "--from", "case.pst")
    for text in (said, (pest.folder / "case.toml").read_text()):
        for words in (
            "inequalities, which are read but not fitted: cap",
            "regularisation observations, which are read but not fitted: smooth",
            "objective here: pi1\n",
            "weights count instead: flows",
            "++ options: ies_num_reals, lambdas",
            "`* singular value decomposition`",
        ):
            assert words in text


def test_the_models_files_are_listed_without_pests_or_earlier_outputs(pest):
    needed = ["case.nam", "grid/a/top.dat", "model files/wells.dat"]
    stale = ["results/out.dat", "model files/in.dat", "case.rec", "case.3.par.csv", "case.rei2"]
    for name in (*needed, *stale, "other.pst", "pestpp-ies", ".git/HEAD"):
        pest.write(name, "1")
    (pest.folder / "scratch").mkdir()
    (pest.folder / "grid/up").symlink_to("..")
    model = imported(pest)["model"]
    assert model["files"] == ["case.nam", "grid", "model files/wells.dat", "run.sh"]
    assert model["command"] == ["sh", "-c", "mkdir -p results scratch && sh run.sh"]


@pytest.mark.parametrize(("dercom", "end"), [(1, "sh run.sh && true"), (2, "sh run.sh")])
def test_several_commands_run_in_turn_unless_they_are_for_derivatives(pest, dercom, end):
    pest.edit("sh Run.sh", "sh Run.sh\ntrue", "case.pst")
    pest.edit("unit 2 1 1", f"unit 2 1 {dercom}", "case.pst")
    assert imported(pest)["model"]["command"][-1].endswith(end)
    assert ("(DERCOM): true" in (pest.folder / "case.toml").read_text()) == (dercom == 2)


@pytest.mark.parametrize(
    ("line", "arguments"),
    [
        ("solver deck.in", ["./solver", "deck.in"]),
        (r".\SOLVER 'a b'", ["./solver", "a b"]),
        ("'solver -q'", ["./solver", "-q"]),
        (r"..\bin\tool -q", ["{study}/../bin/tool", "-q"]),
        ("solver > nul", ["sh", "-c", "./solver > /dev/null"]),
        ("awk '{print}' x | solver", ["sh", "-c", r"awk '\{print}' x | ./solver"]),
    ],
)
def test_command_lines(project, line, arguments):
    project.write("case/solver", "")
    project.write("bin/tool", "")
    assert command_arguments([line], [], project.folder / "case") == arguments
    assert not list(command_warnings([line], project.folder / "case"))


def test_warnings_about_what_cannot_work_as_it_is(pest):
    pest.edit("sh Run.sh", "model.bat\nno-such-solver", "case.pst")
    pest.edit("0.1  10", "1e-10 1e10", "case.pst")
    said = pest.ok("init", "--from", "case.pst")
    for words in ("model.bat seems to be for Windows", "no-such-solver is neither", "of slope are"):
        assert words in said


def test_a_case_without_weights_is_a_sensitivity_study(project):
    made = case(0)
    unweighted = [(name, value, 0, group) for name, value, _, group in made.observations]
    made._replace(observations=unweighted).write(project.folder)
    study = imported(project)
    assert "sensitivity" in study
    assert "calibration" not in study
    assert not (project.folder / "case.observations.csv").exists()


@pytest.mark.parametrize("version", [1, 2])
def test_a_case_saved_on_windows_gives_the_same_study(project, version):
    case(3).write(project.folder, version)
    sources = [path for path in project.folder.iterdir() if path.suffix != ".awk"]
    clean, table = imported(project), project.folder / "case.observations.csv"
    rows = table.read_text()
    table.unlink()
    (project.folder / "case.toml").unlink()
    for path in sources:
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert (imported(project), table.read_text()) == (clean, rows)


@pytest.mark.parametrize("name", ["case.toml", "case.observations.csv"])
def test_a_users_file_is_never_written_over(pest, name):
    pest.write(name, "mine")
    before = set(pest.folder.iterdir())
    assert f"{name}: this file exists" in pest.refusal("init", "--from", "case.pst")
    assert (pest.folder / name).read_text() == "mine"
    assert set(pest.folder.iterdir()) == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pcf", "ptf ~", "no PEST control file"),
        ("Slope  log ", "Slope  lg ", "line 8: 'lg' is no transform. Did you mean 'log'?"),
        ("0.1  10", "0  10", "lower bound above 0"),
        ("0.1  10", "3  10", "'slope' starts at 2"),
        ("0.1  10", "0,1  10", "PARLBND is '0,1'"),
        ("gain   fixed", "SLOPE  fixed", "'slope' is on line 8 too"),
        ("gain   fixed", "gain   tied", "PARTIED is missing"),
        ("gain   fixed", "gains  fixed", "in.tpl: line 2: 'gain' names no input"),
        ("y1     3.5  2", "y1     3.5  -2", "weight of 'y1' is negative"),
        ("y1     3.5", "y11    3.5", "no instruction file reads 'y11'"),
        ("peak   9    0  forecast", "", "out.ins reads 'peak'"),
        (r"results\out.dat", r"..\out.dat", "outside the control file's folder"),
        ("out.ins ", "gone.ins ", "gone.ins: there is no such file"),
        ("sh Run.sh", "", "no `* model command line`"),
    ],
)
def test_a_faulty_case_is_refused_and_nothing_is_written(pest, old, new, message):
    pest.edit(old, new, "case.pst")
    before = set(pest.folder.iterdir())
    assert message in pest.refusal("init", "--from", "case.pst")
    assert set(pest.folder.iterdir()) == before
