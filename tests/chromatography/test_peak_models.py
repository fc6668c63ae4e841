"""The curves that are fitted to a trace, and their slopes."""

import numpy as np
import pytest
from scipy import stats

from pyomo_dro.chromatography.tracing.model import Model
from pyomo_dro.chromatography.tracing.picking import Pick

T = np.arange(400.0)
GUESS, PLAIN = Pick(150, 6, 6, 10), {"area": 1.2, "place": 0.3, "log_sigma": -0.2}


@pytest.mark.parametrize("decay", [0.01, 0.4, 4])
def test_a_tailing_peak_is_an_exponentially_modified_normal_one(decay):
    heights = Model(GUESS, PLAIN | {"decay": decay}, len(T)).curve
    unit = GUESS.width / np.sqrt(8 * np.log(2))
    sigma, ratio = unit * np.exp(-0.2), decay / np.exp(-0.2)
    density = stats.exponnorm.pdf(T, ratio, 150 + 0.3 * unit - sigma * np.tanh(ratio), sigma)
    assert heights / heights.sum() == pytest.approx(density, abs=1e-6)


@pytest.mark.parametrize(
    "shape",
    [
        {"decay": 0.7},
        {"decay": -0.7},
        {"decay": 2e-5},
        {"decay": 0.5, "front": 0.4, "slow_share": 0.1, "slow_decay": 8},
        {"decay": 0.5, "ramp": 0.01},
        {"decay": 0.5, "ramp": 6},
        {"decay": 2e-5, "ramp": -6, "bow": 0.5},
        {"decay": -0.3, "ramp": 6, "bow": 2, "power": 1.5, "slow_share": 0.1, "slow_decay": 8},
        {"overload": 9},
        {"skew": 2},
        {"split": 0.3},
        {"warp": -0.2},
    ],
    ids=str,
)
def test_slopes_are_those_of_the_curve(shape):
    model = Model(GUESS, PLAIN | shape, len(T))
    rows, _ = model.linearized(T)
    assert rows[0] == pytest.approx(model.curve, abs=1e-9)
    numbers = np.array(list(model.numbers.values()))
    for slope, step in zip(rows[1:], 1e-5 * np.eye(len(numbers)), strict=True):
        up, down = (model.with_numbers(numbers + sign * step).curve for sign in (1, -1))
        assert slope == pytest.approx((up - down) / 2e-5, abs=2e-3)
