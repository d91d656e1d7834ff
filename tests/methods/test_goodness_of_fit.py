import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import mdq
from tests.reference import draws, imq_stein, standard


def rejections(make, trials, **options):
    tests = [
        mdq.ksd_test(make(i), standard, resamples=199, key=i, **options) for i in range(trials)
    ]
    return np.mean([test.p_value <= 0.05 for test in tests])


def chain(seed):
    """A stationary autoregression whose draws are standard normal."""
    return lfilter([0.6], [1, -0.8], draws(1600, seed=seed))[100:]


def test_statistic_is_n_times_the_squared_ksd():
    x = draws(300, 2)
    found = mdq.ksd_test(x, scores=-x, kernel=mdq.kernels.IMQ(1.0))
    assert found.statistic == pytest.approx(imq_stein(x, -x).sum() / 300)


@pytest.mark.filterwarnings("ignore::mdq.AccuracyWarning")
def test_it_holds_its_level_and_detects_a_shift():
    assert 0.02 <= rejections(lambda i: draws(100, 2, seed=i), 300) <= 0.09
    assert rejections(lambda i: draws(100, 2, seed=i) + 0.4, 40) > 0.9


@pytest.mark.filterwarnings("ignore::mdq.AccuracyWarning")
@pytest.mark.slow
def test_chains_hold_the_level_by_default():
    assert rejections(chain, 30, correlated=False) > 0.4
    assert rejections(chain, 150) <= 0.1
    assert rejections(lambda i: chain(i) + 0.5, 30) > 0.85


def test_short_chain_gets_a_warning():
    with pytest.warns(mdq.AccuracyWarning, match="independent draws"):
        mdq.ksd_test(np.cumsum(draws(100)) / 10, standard, correlated=True)


def walkers(seed):
    """Twelve chains, step by step."""
    return lfilter([0.6], [1, -0.8], draws(145, 12, seed=seed), axis=0)[20:].ravel()


def resampled(seed):
    return np.random.default_rng(seed).choice(draws(300, seed=seed).ravel(), 1500)


@pytest.mark.slow
@pytest.mark.parametrize("make", [walkers, resampled])
def test_interleaved_and_repeated_rows_hold_the_level(make):
    assert rejections(make, 15) <= 0.2


def test_it_is_the_same_under_jit_and_vmap_and_has_no_derivative():
    x = np.stack([draws(100, 2), np.nan * draws(100, 2)])

    def test(x, key):
        return mdq.ksd_test(x, standard, resamples=199, key=key)

    found = jax.jit(jax.vmap(test))(x, np.arange(2))
    assert [a[0] for a in found] == pytest.approx(test(x[0], 0)) and np.isnan(found.p_value[1])
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda x: test(x, 0).p_value)(x[0])
