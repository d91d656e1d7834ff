import warnings

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

from mdq._statistics import diagnostics

mixing = jax.jit(diagnostics.mixing)


def autoregression(phi, chains=4, steps=4000, d=2):
    noise = np.random.default_rng(0).normal(size=(chains, steps, d))
    return lfilter([1], [1, -phi], noise, axis=1)


@pytest.mark.parametrize("phi", [0.0, 0.5, 0.9])
def test_ess_of_an_autoregression_follows_its_formula(phi):
    found = mixing(np.exp(3 * autoregression(phi)))
    np.testing.assert_allclose(found.ess, 16_000 * (1 - phi) / (1 + phi), rtol=0.2)
    assert (found.r_hat < 1.01).all()


def test_diagnostics_equal_arviz_with_ties_a_stray_chain_and_a_wide_one():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        arviz = pytest.importorskip("arviz")
    x = autoregression(0.7, steps=501, d=4)
    x[..., 1], x[0, :, 2], x[1, :, 3] = x[..., 1].round(), x[0, :, 2] + 0.5, 3 * x[1, :, 3]
    found = mixing(x)
    np.testing.assert_allclose(found.r_hat, [arviz.rhat(x[..., j]) for j in range(4)], rtol=5e-3)
    np.testing.assert_allclose(found.ess, [arviz.ess(x[..., j]) for j in range(4)], rtol=0.03)


def test_counts_of_repeats_give_the_ess_of_the_chain_written_out():
    x, counts = autoregression(0.9), np.random.default_rng(1).geometric(0.4, (4, 4000))
    tau = 2.5 + 1.5 / 2.5 + 2.5 * 2 * 0.9 / 0.1  # E w²/E w, and E w for each correlated neighbour.
    np.testing.assert_allclose(mixing(x, 1.0 * counts).ess, counts.sum() / tau, rtol=0.2)


def test_blocks_of_columns_change_nothing_and_a_constant_is_independent(monkeypatch):
    x = autoregression(0.5, steps=50, d=7) * [1e-30, 1e30, 1, 1, 1, 1, 0] + [0, 0, 0, 0, 0, 0, 0.1]
    whole = jax.jit(diagnostics.effective_size)(x.astype("f4"))
    monkeypatch.setattr(diagnostics, "BLOCK", 600)
    np.testing.assert_allclose(jax.jit(lambda x: diagnostics.effective_size(x))(x), whole, 1e-4)
    assert whole[-1] == 200 and (whole[:-1] < 130).all()
