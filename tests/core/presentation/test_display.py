import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.text import Text

import sobol_core

NAMES = ["$\\bad{ $", "<b>épaisseur", "_c"]


def model(x):
    a, b, c = (x[name] for name in NAMES)
    return 3 * a + b * b + a * c


@pytest.fixture(scope="module")
def result():
    inputs, kinds = dict.fromkeys(NAMES, (0, 1)), ["first", "total", "second"]
    return sobol_core.estimate(model, inputs, method="pce", indices=kinds, tolerance=0, max_runs=80)


def test_the_bars_are_the_indices(result):
    (axes,) = result.plot().axes
    totals = result.indices.query("kind == 'total'").sort_values("estimate", ascending=False)
    assert [(label.get_text(),) for label in axes.get_yticklabels()] == list(totals["inputs"])
    ends = [path.vertices[:, 0].max() for path in axes.collections[2].get_paths()]
    np.testing.assert_allclose(ends, totals["estimate"])


def test_every_figure_shows_names_as_typed_and_leaves_the_style_alone(result):
    before = dict(matplotlib.rcParams)
    figures = result.figures()
    assert list(figures) == ["indices", "interactions", "main_effects", "convergence", "validation"]
    assert dict(matplotlib.rcParams) == before
    for name in ("indices", "main_effects", "convergence"):
        # Read as mathematics, the first name would fail to draw.
        assert figures[name]._repr_png_().startswith(b"\x89PNG")
        assert set(NAMES) <= {text.get_text() for text in figures[name].findobj(Text)}


def test_an_unknown_figure_names_the_nearest(result):
    with pytest.raises(sobol_core.InputError, match="Did you mean 'convergence'"):
        result.plot("converge")


def test_a_notebook_gets_the_answer_as_text(result):
    html = result._repr_html_()
    assert "What matters" in html
    assert "<b>&lt;b&gt;épaisseur</b>" in html
    assert "<b>épaisseur" not in html


def test_a_constant_output_has_words_but_no_figure():
    flat = sobol_core.estimate(lambda x: 0 * x["a"], {"a": (0, 1)}, method="pce", max_runs=40)
    assert "is constant" in flat._repr_html_()
    with pytest.raises(sobol_core.InputError, match="nothing to plot"):
        flat.plot()


def test_a_calibration_plots_too():
    found = sobol_core.minimize(lambda x: (x["a"] - 0.3) ** 2, {"a": (0, 1)}, max_runs=10)
    assert "Best point" in found._repr_html_()
    assert found.plot("progress").axes[0].lines[1].get_ydata()[-1] == found.objective


def test_words_and_tables_do_not_load_matplotlib():
    code = (
        "import sys, sobol_core.presentation.pages.display; sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
