import inspect
import pydoc

import pytest

import sobol_core
from sobol_core.sensitivity.registry import METHODS, method_class


def help_of(function):
    return " ".join(pydoc.plain(pydoc.render_doc(function)).split())


def assert_lists(function, settings, but=()):
    text = help_of(function)
    for name, field in settings.model_fields.items():
        if name not in but:
            default = field.get_default(call_default_factory=True)
            assert f"{name} = {default!r} {field.description}" in text, name


@pytest.mark.parametrize("method", METHODS)
def test_estimate_lists_each_key_with_its_default_and_meaning(method):
    assert_lists(sobol_core.estimate, method_class(method).settings_class, but=["method"])


@pytest.mark.parametrize("method", ["auto", "gp", "pce", "kl"])
def test_analyze_lists_the_keys_of_the_methods_that_take_a_table(method):
    settings = method_class(method).settings_class
    assert_lists(sobol_core.analyze, settings, but=["method", "outputs", "max_runs"])


@pytest.mark.parametrize("function", [sobol_core.estimate, sobol_core.analyze])
def test_the_functions_own_parameters_are_explained(function):
    assert "method = 'auto'" in function.__doc__
    for name in inspect.signature(function).parameters.keys() - {"settings"}:
        assert f"`{name}`" in function.__doc__
