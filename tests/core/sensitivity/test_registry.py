import re
from pathlib import Path

import pytest

from sobol_core.sensitivity.registry import METHODS


@pytest.mark.parametrize("name", METHODS)
def test_every_method_is_held_to_the_contract(name):
    sources = [path.read_text() for path in Path(__file__).parent.glob("test_*.py")]
    suites = re.findall(r"^class \w+\(\w*Contract\):\n(?:(?: .*)?\n)*", "\n".join(sources), re.M)
    assert any(f'"{name}"' in suite for suite in suites)
