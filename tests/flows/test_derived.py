"""`[derived]` in a campaign."""

import numpy as np
import pandas as pd
import pytest

from tests.projects import INPUTS


def write_study(project, formulas, on_change="refuse", runs=16):
    model = f'[model]\non_change = "{on_change}"\n'
    project.write("study.toml", f"{model}{INPUTS}[derived]\n{formulas}\n[sweep]\nruns = {runs}\n")


def answer(project):
    """Makes the runs that are asked for, and returns them."""
    project.ok("ask", "study.toml", "asked.csv")
    table = pd.read_csv(project.folder / "asked.csv")
    if len(table):
        table.assign(y=table["c"]).to_csv(project.folder / "told.csv", index=False)
        project.ok("tell", "study.toml", "told.csv")
    return table


def exported(project):
    project.ok("export", "study.toml", "runs.csv")
    return pd.read_csv(project.folder / "runs.csv")


def test_asked_and_exported_runs_have_the_values_and_undefined_ones_are_never_asked(project):
    write_study(project, 'c = "sqrt(a - 0.125)"')
    asked = answer(project)
    assert len(asked) == 14
    np.testing.assert_allclose(asked["c"], np.sqrt(asked["a"] - 0.125))
    runs = exported(project)
    np.testing.assert_allclose(runs["c"], runs["y"])
    errors = runs["error"][runs["status"] != "ok"]
    assert [error[:40] for error in errors] == ["derived c = sqrt(a - 0.125) has no value"] * 2
    assert "derived: sqrt(a - 0.125)" in (project.campaign / "report.html").read_text()


def test_stored_runs_stand_only_for_formulas_that_give_their_values(project):
    write_study(project, 'c = "3 * a * b"')
    answer(project)
    write_study(project, 'c = "3*a*b"')
    assert answer(project).empty
    write_study(project, 'c = "b * a * 3"\nshown = "a > b"', "keep")
    assert answer(project).empty
    for on_change, message in [("refuse", "derived.c"), ("keep", "cannot be kept")]:
        write_study(project, 'c = "4 * a * b"', on_change)
        assert message in project.sobol("ask", "study.toml", "asked.csv").err
    write_study(project, 'c = "4 * a * b"', "restart")
    assert len(answer(project)) == 16
    runs = exported(project)
    assert (runs["c"] / runs["a"] / runs["b"]).tolist() == pytest.approx([3] * 16 + [4] * 16)


def test_a_table_asked_under_another_formula_is_refused_even_without_run_names(project):
    write_study(project, 'c = "3 * a"')
    project.ok("ask", "study.toml", "asked.csv")
    table = pd.read_csv(project.folder / "asked.csv").drop(columns="run")
    table.assign(y=table["c"]).to_csv(project.folder / "told.csv", index=False)
    write_study(project, 'c = "4 * a"')
    assert "c is not what its formula gives" in project.sobol("tell", "study.toml", "told.csv").err
    write_study(project, 'c = "3 * a"')
    project.ok("tell", "study.toml", "told.csv")


def test_going_back_to_a_formula_does_not_take_runs_made_under_another(project):
    write_study(project, 'c = "a"', runs=2)
    largest = answer(project)["a"].max()
    write_study(project, f'c = "min(a, {largest})"', "keep", runs=64)
    while len(answer(project)):
        pass
    write_study(project, 'c = "a"', "keep", runs=64)
    assert "cannot be kept" in project.sobol("ask", "study.toml", "asked.csv").err


def test_check_fills_a_template_with_a_derived_value(project):
    project.write("deck.tpl", "{c}\n")
    model = '[model]\ncommand = ["cat", "deck"]\ntemplates.deck = "deck.tpl"\noutputs.y = {}\n'
    project.write("study.toml", f'{model}{INPUTS}[derived]\nc = "500 * a + b"\n')
    result = project.sobol("check", "study.toml")
    assert "y = 250\n" in result.out
    assert "derived: 500 * a + b" in result.out
    assert "Warning" not in result.out
    project.write("study.toml", f'{model}{INPUTS}[derived]\nc = "a / b"\n')
    assert "derived c = a / b has no value" in project.sobol("check", "study.toml").err


@pytest.mark.parametrize(
    ("syntax", "deck"),
    [("plain", "{sqrt(a - 0.25):.17e}"), ("dprepro", "% k = 4\n{sqrt(a - 1/k)}")],
)
def test_a_field_without_a_value_fails_only_its_run(project, syntax, deck):
    project.write("deck.tpl", deck)
    model = '[model]\ncommand = ["cat", "deck"]\ntemplates.deck = "deck.tpl"\noutputs.y = {}\n'
    rest = '[derived]\nc = "1 / (a < 0.875)"\n[sweep]\nruns = 8\n'
    project.write("study.toml", f'{model}template_syntax = "{syntax}"\n{INPUTS}{rest}')
    project.run()
    runs = exported(project).sort_values("a")
    assert runs["error"][:2].str.match(r"templates.deck: line \d: sqrt.* has no value").all()
    np.testing.assert_allclose(runs["y"][2:7], np.sqrt(runs["a"][2:7] - 0.25))
    assert runs["error"].iloc[7].startswith("derived c = ")
