import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

from mdq._sampling.diagnostics import mixing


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
    np.testing.assert_allclose(found.r_hat, [arviz.rhat(x[..., j]) for j in range(4)], rtol=1e-3)
    np.testing.assert_allclose(found.ess, [arviz.ess(x[..., j]) for j in range(4)], rtol=0.03)
