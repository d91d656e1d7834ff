import itertools

import jax
import numpy as np
import pytest
from scipy import signal
from scipy.spatial.distance import cdist

import mdq
from mdq import kernels


def test_the_statistic_and_p_value_are_those_of_all_splits(tolerance):
    z = np.array([0.0, 0.5, 0.5, 2.0, 1.0, 2.0, 3.0, 4.5, 2.5])[:, None]
    signs = np.array([np.isin(range(9), rows) for rows in itertools.combinations(range(9), 4)])
    weights = np.where(signs, 1 / 4, -1 / 5)
    exact = -np.sum(weights @ cdist(z, z) * weights, axis=1)
    found = mdq.mmd_test(z[:4], z[4:], kernel=kernels.Energy(), resamples=20_000)
    assert found.statistic == pytest.approx(exact[0] * 20 / 9, rel=tolerance)
    assert found.p_value == pytest.approx(np.mean(exact >= exact[0] - 1e-9), abs=0.006)


def test_the_statistic_is_right_across_tiles():
    x, y = np.split(np.random.default_rng(0).normal(size=(1000, 2)), [700])
    z, weights = np.vstack([x, y]), np.repeat([1 / 700, -1 / 300], [700, 300])
    exact = 210 * weights @ np.exp(-cdist(z, z, "sqeuclidean") / 2) @ weights
    found = mdq.mmd_test(x, y, kernel=kernels.Gaussian(1.0), resamples=9)
    assert found.statistic == pytest.approx(exact)


@pytest.mark.parametrize(
    "draw", ["standard_cauchy", pytest.param("poisson", marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore::mdq.AccuracyWarning")
def test_the_level_holds(draw):
    rng = np.random.default_rng(0)
    samples = (np.split(getattr(rng, draw)(size=(60, 2)), [45]) for _ in range(300))
    p = np.array(
        [mdq.mmd_test(x, y, resamples=99, key=i).p_value for i, (x, y) in enumerate(samples)]
    )
    assert 0.02 < np.mean(p <= 0.05) < 0.08
    assert 0.42 < np.mean(p <= 0.5) < 0.58


def test_the_default_sees_fine_and_coarse_differences_in_any_units(float32):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 300, 2))
    combed = np.c_[np.round(y[:, 0] * 2) / 2, y[:, 1]]
    assert mdq.mmd_test(x, combed, kernel=kernels.Gaussian(1.0)).p_value > 0.05
    for other in (combed, y + np.array([0.4, 0])):
        assert mdq.mmd_test(x * [1e-4, 50] + 1e6, other * [1e-4, 50] + 1e6).p_value < 0.01


def test_equal_samples_are_not_told_apart():
    x = np.random.default_rng(0).normal(size=(30, 2))
    assert mdq.mmd_test(x, x, resamples=99).p_value == 1
    assert mdq.mmd_test(np.ones((45, 2)), np.ones((15, 2)), resamples=99) == (pytest.approx(0), 1)
    assert mdq.mmd_test([0], [1], resamples=99).p_value == 1


def test_a_short_chain_gets_a_warning_but_sorted_rows_do_not():
    x, y = np.random.default_rng(0).normal(size=(2, 300, 2))
    with pytest.warns(mdq.AccuracyWarning, match="y holds only about .. independent draws"):
        mdq.mmd_test(x, signal.lfilter([0.6], [1, -0.8], y, axis=0))
    assert mdq.mmd_test(x[x[:, 0].argsort()], y).p_value > 0.05


def test_forms_and_bad_input():
    x, y = np.random.default_rng(0).normal(size=(2, 30, 2))
    flat = mdq.mmd_test(x, y, resamples=99)
    named = {"a": x[:, 0], "b": x[:, 1]}, {"b": y[:, 1], "a": y[:, 0]}
    assert mdq.mmd_test(*named, resamples=99) == flat
    chains = mdq.mmd_test(x.reshape(2, 15, 2), y.reshape(3, 10, 2), resamples=99, chains=True)
    assert chains.p_value == pytest.approx(flat.p_value, abs=0.25)
    with pytest.raises(ValueError, match="y has 1 coordinates but x has 2"):
        mdq.mmd_test(x, y[:, 0])
    with pytest.raises(ValueError, match="y must be finite, but row 1"):
        mdq.mmd_test([1, 2], [1, np.nan])
    with pytest.raises(ValueError, match="resamples must be at least 1"):
        mdq.mmd_test(x, y, resamples=0)
    with pytest.raises(ValueError, match="not positive definite"):
        mdq.mmd_test(x, y, kernel=lambda a, b: ((a - b) ** 2).sum())


DEPENDENT = {
    "chain": lambda y, rng: signal.lfilter([0.8], [1, -0.6], y, axis=0),
    "walkers": lambda y, rng: signal.lfilter([0.8], [1, -0.6], y.reshape(50, 6, 2), axis=0),
    "resampled": lambda y, rng: rng.choice(y[:100], 300),
}


@pytest.mark.filterwarnings("ignore:.*independent draws")
@pytest.mark.parametrize("make", DEPENDENT.values(), ids=DEPENDENT)
@pytest.mark.slow
def test_dependent_rows_hold_the_level_and_show_a_shift(make):
    def rejects(seed, shift=0.0):
        rng = np.random.default_rng(seed)
        x, y = rng.normal(size=(2, 300, 2))
        return mdq.mmd_test(x + shift, make(y, rng).reshape(300, 2), resamples=99).p_value <= 0.05

    assert sum(map(rejects, range(40))) <= 6 and rejects(0, shift=0.7)


def test_discrete_rows_are_not_taken_for_repeats():
    x, y = np.random.default_rng(0).normal(size=(2, 300, 2))
    assert mdq.mmd_test(x.round(), (y + 0.4).round()).p_value < 0.01


def test_rounding_noise_in_a_constant_is_no_difference():
    x, y = np.random.default_rng(0).normal(size=(2, 300, 2))
    x[:, 1], y[:, 1] = 1 + 2e-16 * np.sign(x[:, 1]), 1
    assert mdq.mmd_test(x, y) == pytest.approx(mdq.mmd_test(x.round(12), y))


def test_it_is_the_same_under_jit_and_vmap_and_has_no_derivative():
    x, y = np.random.default_rng(0).normal(size=(2, 30, 2))

    def test(x):
        return mdq.mmd_test(x, y, resamples=99)

    found = jax.jit(jax.vmap(test))(np.stack([x, x + 2, np.nan * x]))
    assert [a[0] for a in found] == pytest.approx(test(x))
    assert found.p_value[1] == pytest.approx(0.01) and np.isnan(found.p_value[2])
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda x: test(x).statistic)(x)
