import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks.ridges import shell
from mdq._sampling.calibration import TAIL, stein_weights, worst_tail

worst_tail = jax.jit(worst_tail)


def tail(cut):
    """t is standard normal, but never above the cut. A thin ridge's walls drown its score."""
    rng = np.random.default_rng(0)
    t, across = stats.truncnorm(-np.inf, cut).rvs((6000, 32), rng), rng.normal(size=(6000, 32))
    scores = np.stack([-t - 200 * t * across, -across], axis=2)
    return worst_tail(np.stack([t, across], axis=2), scores)


@pytest.mark.parametrize("cut", [1.0, 2.0, 2.5])
def test_shortfall_is_the_boundary_term_of_a_tail_that_is_cut_off(cut):
    law, found = stats.truncnorm(-np.inf, cut), tail(cut)
    boundary = (cut - law.isf(TAIL)) * law.pdf(cut) / TAIL
    assert (found.coordinate, found.sign) == (0, 1)
    assert found.shortfall == pytest.approx(boundary, abs=0.03)


def test_whole_tail_has_no_shortfall():
    assert tail(np.inf).shortfall == 0


def test_weights_give_a_normal_its_exact_moments_if_the_draws_can_bear_them():
    u, even = np.random.default_rng(0).normal(size=(2000, 3)), np.ones((2, 2000))
    weights, few = np.asarray(jax.jit(stein_weights)(u, -u, even, np.array([2000.0, 30.0])))
    np.testing.assert_allclose(weights @ u, 0, atol=1e-8)
    np.testing.assert_allclose(u.T * weights @ u, np.eye(3), atol=1e-8)
    np.testing.assert_allclose(few, 1 / 2000)


def test_exact_draws_from_a_thin_shell_have_no_shortfall():
    """The walls' scores are large, and a regression that judged its own rows would show 0.3."""
    log_p, draws, _ = shell()
    x = draws[: 384 * 32].reshape(384, 32, -1)
    assert worst_tail(x, jax.vmap(jax.vmap(jax.grad(log_p)))(x)).shortfall == 0
