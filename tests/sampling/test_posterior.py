"""Targets that the sampler gets wrong, or pays far more for, without one of its mechanisms.

`benchmarks/ablation.py` switches each off. The limits stand near the figures with all of them on.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mdq
from benchmarks import hard
from benchmarks.ablation import errors
from mdq._sampling.posterior import sample
from mdq.core._arguments import as_key

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("make", "modes", "error", "gradients"),
    [
        pytest.param(hard.ring, 1, 0.04, 2500, id="a ridge joins the fits on a ring"),
        pytest.param(hard.rosenbrock, 1, 0.025, 400, id="exact layers straighten two links"),
        pytest.param(hard.nine_modes, 9, 0.01, 900, id="each mode is reached more than once"),
        pytest.param(hard.five_apart, 5, 0.02, 400, id="odd scores lead to narrow modes"),
        pytest.param(hard.far_and_thin, 1, 0.015, 250, id="steps stay long far from the mass"),
        pytest.param(hard.correlated_300, 1, 0.07, 200, id="low rank serves many coordinates"),
    ],
)
def test_draws_are_right_and_cheap(make, modes, error, gradients):
    log_p, reference = make()
    found = sample(mdq.Density(log_p, np.zeros(reference.shape[1])), 100, as_key(0))
    assert not any(found.faults.values()) and found.r_hat.max() < 1.03
    assert len(np.unique(found.modes)) == modes and max(errors(found, reference)) < error
    assert found.gradients < 1000 * gradients


def test_chains_follow_a_ridge_past_the_curve_that_they_first_learned():
    log_p, reference = hard.exponential_ridge()
    target = mdq.Density(log_p, np.zeros(2))
    found = [max(errors(sample(target, 100, as_key(key)), reference)) for key in range(3)]
    assert np.median(found) < 0.06


def test_start_deep_in_a_neck_is_not_the_end():
    log_p, reference = hard.funnel()
    found = sample(mdq.Density(log_p, np.r_[-30.0, np.zeros(9)]), 100, as_key(0))
    assert max(errors(found, reference)) < 0.025


def test_nothing_is_d_by_d_in_many_dimensions():
    d = 20_000
    target = mdq.Density(lambda x: -jnp.sum(x**2) / 2, np.zeros(d))
    text = jax.jit(lambda key: sample(target, 100, key)).lower(as_key(0)).as_text()
    assert f"x{d}xf64" in text and f"{d}x{d}x" not in text
