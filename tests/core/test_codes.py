import numpy as np
import pytest

from sobol_core.failures.codes import is_code, spelt, suspected_codes

U = np.random.default_rng(0).random(200)


@pytest.mark.parametrize(
    ("rest", "codes"),
    [
        (U, [-9999]),
        (U, [1e30]),
        (U - 0.5, [9.96921e36]),
        (U, [-9999, -999, 1e30]),
        (U, [float(np.float32(-999.9))]),
        (U, [-1] * 20),
        (U, [1e6] * 5),
        (U, [-1.7976931348623157e308]),
        (3e5 + 1e4 * U, [-1] * 5),
        (5000 * U, [-999]),
        (5000 * (U - 0.5), [-999] * 4),
        (np.round(40 + 60 * U), [-1] * 3),
        (np.round(3 * U), [-9999]),
        (U[:4], [-9999]),
        (40 * U - 20, [-99] * 6),
        (80 * U, [-999.25] * 6),
        (U - 0.5, [-6999]),
        (U, [-9.99e33]),
        (U, [float(np.float32(9.999e20))]),
    ],
)
def test_codes_are_found(rest, codes):
    assert suspected_codes(np.r_[rest, codes, np.nan]) == sorted(set(codes))


@pytest.mark.parametrize(
    "values",
    [
        np.maximum(0, U - 0.5),
        np.where(U < 0.3, 0, 100 + U),
        np.where(U < 0.3, 10, U),
        np.clip(4 * U - 2, -1, 1),
        np.minimum(2000 * U, 999),
        np.minimum(2e6 * U, 1e6),
        np.sign(U - 0.5),
        np.floor(20 * U) - 1,
        np.round(20 * U - 10, 1),
        np.round(1200 * U),
        1e6 * (U > 0.5),
        10.0 ** np.round(30 * U),
        np.exp(60 * U),
        np.array([float(f"{value:.3g}") for value in np.exp(60 * U[:20])]),
        1e30 * (1 + U),
        np.full(5, -1.0),
        np.array([]),
    ],
)
def test_real_values_are_no_codes(values):
    assert suspected_codes(values) == []


@pytest.mark.parametrize(
    "code", [-9999.0, 1e30, float(np.float32(-999.9)), 2.0**31 - 1, 9.96921e36]
)
def test_a_code_as_it_is_spelt_finds_itself_and_not_its_neighbour(code):
    assert is_code(np.array([code, 0.99 * code]), [float(spelt(code))]).tolist() == [True, False]
