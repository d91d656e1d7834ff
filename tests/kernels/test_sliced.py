"""The Sliced kernel, against dense sums of its base."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.spatial.distance import cdist
from scipy.special import hyp1f1

import mdq
from mdq import core
from mdq import kernels as K
from tests.reference import draws, squared_mmd

ROOT3 = 3**0.5
BASES = {
    "Energy": (K.Energy(), lambda r: -r),
    "Gaussian": (K.Gaussian(2.0), lambda r: np.exp(-(r**2) / 8)),
    "Matern 1/2": (K.Matern(2.0, 0.5), lambda r: np.exp(-r / 2)),
    "Matern 3/2": (K.Matern(2.0), lambda r: (1 + ROOT3 * r / 2) * np.exp(-ROOT3 * r / 2)),
    "IMQ": (K.IMQ(2.0), lambda r: (1 + r**2 / 4) ** -0.5),
}
TWO = {name: BASES[name] for name in ("Energy", "Gaussian")}
ENERGY = K.Sliced(K.Energy())


@pytest.mark.parametrize(("base", "profile"), BASES.values(), ids=BASES)
@pytest.mark.parametrize("d", [1, 6])
def test_its_mmd_is_near_its_bases(base, profile, d):
    x, y = draws(600, d), 0.4 + 1.2 * draws(500, d, seed=1)
    found = mdq.mmd(x, y, kernel=K.Sliced(base), squared=True)
    assert found == pytest.approx(squared_mmd(profile, x, y), rel=0.02)


def test_along_one_direction_a_gaussian_is_kummers_function():
    kernel = K.Sliced(K.Gaussian(1.0), 1)
    theta, t = np.asarray(kernel._directions(7))[0], np.linspace(0, 4, 9)
    found = core.gram(kernel, t[:, None] * theta, np.zeros((1, 7)))[:, 0]
    np.testing.assert_allclose(found, hyp1f1(3.5, 0.5, -(t**2) / 2), atol=1e-3)


@pytest.mark.parametrize(("base", "profile"), TWO.values(), ids=TWO)
def test_its_sums_are_those_of_its_values(base, profile):
    kernel, x, y, v = K.Sliced(base, 30), draws(150, 3), draws(100, 3, seed=1), draws(100, 2) + 1
    gram = np.asarray(core.gram(kernel, x, y))
    assert gram[3, 4] == pytest.approx(float(kernel(x[3], y[4])))
    np.testing.assert_allclose(core.matvec(kernel, x, y, v), gram @ v, rtol=1e-3, atol=1e-2)
    assert abs(gram - profile(cdist(x, y))).mean() < 0.05 * abs(gram).mean()


def awkward(kind, seed):
    x = draws(900, 4, seed=seed) + 0.3 * seed
    if kind == "outlier":
        x[7] *= 1e9 if seed else 1
    elif kind == "heavy tails":
        x = x / abs(draws(900, 1, seed=seed + 2))
    elif kind == "far clusters":
        x[::2] += 8192
    elif kind == "far from zero":
        x += 1e9
    elif kind == "ties":
        x = 1.0 * (x > 0)
    return x


@pytest.mark.parametrize(("base", "profile"), TWO.values(), ids=TWO)
@pytest.mark.parametrize(
    "kind", ["outlier", "heavy tails", "far clusters", "far from zero", "ties"]
)
def test_awkward_rows_do_not_spoil_the_grid(base, profile, kind, float32):
    x, y = awkward(kind, 0), awkward(kind, 1)
    found = mdq.mmd(x, y, kernel=K.Sliced(base), squared=True)
    assert found == pytest.approx(squared_mmd(profile, x, y), rel=0.04)


@pytest.mark.parametrize("weight", [1, 50])
def test_a_small_far_cluster_is_not_blurred(weight):
    x = draws(2000, 3)
    x[:40] += 1e4
    y, w = x.copy(), np.r_[np.full(40, weight), np.ones(1960)]
    y[:40], w = 1e4 + 3 * draws(40, 3, seed=1), w / w.sum()
    found = mdq.mmd(x, mdq.Empirical(y, w), weights=w, kernel=ENERGY, squared=True)
    assert found == pytest.approx(squared_mmd(lambda r: -r, x, y, w, w), rel=0.02)


@pytest.mark.parametrize("step", [0.1, 0.01, 0.001])
def test_a_near_copy_is_not_blurred(step):
    x = draws(600, 3)
    y = x + step * draws(600, 3, seed=1)
    found = mdq.mmd(x, y, kernel=ENERGY, squared=True)
    assert found == pytest.approx(squared_mmd(lambda r: -r, x, y), rel=0.04)


def test_an_exact_term_does_not_part_the_grids_of_a_sliced_one():
    x, y = draws(300, 3), draws(900, 3, seed=1)
    y[0] = 1e6
    alone, added = (mdq.mmd(x, y, kernel=k) for k in (ENERGY, ENERGY + 1e-12 * K.Gaussian(1.0)))
    assert added == pytest.approx(float(alone), rel=1e-8)


def test_its_error_falls_with_the_root_of_the_directions():
    x, y = draws(300, 8), draws(300, 8, seed=1)
    exact = squared_mmd(lambda r: -r, x, y)

    def error(directions):
        each = [K.Sliced(K.Energy(), directions, key=key) for key in range(24)]
        return np.std([mdq.mmd(x, y, kernel=kernel, squared=True) / exact for kernel in each])

    assert 2.5 < error(16) / error(256) < 6.5


@pytest.mark.parametrize(("base", "profile"), TWO.values(), ids=TWO)
def test_its_gradient_is_near_its_bases(base, profile):
    x, y = draws(200, 3), 0.5 + draws(900, 3, seed=1)
    slopes = [
        jax.jit(jax.grad(lambda x, k=k: mdq.mmd(x, y, kernel=k, squared=True)))(x)
        for k in (K.Sliced(base), base)
    ]
    assert np.linalg.norm(slopes[0] - slopes[1]) < 0.03 * np.linalg.norm(slopes[1])


def test_a_lengthscale_has_a_derivative_and_may_be_a_vector():
    x, y = draws(300, 2), draws(300, 2, seed=1) * [1, 2]

    def slope(wrap):
        return jax.grad(lambda s: mdq.mmd(x, y, kernel=wrap(K.Gaussian(s))))(jnp.array([1.0, 2.0]))

    np.testing.assert_allclose(slope(K.Sliced), slope(lambda k: k), rtol=0.02)


def test_a_sample_against_its_shuffle_is_zero_with_a_finite_gradient(float32):
    x = draws(500, 3)
    value, slope = jax.value_and_grad(lambda z: mdq.mmd(z, x[::-1], kernel=ENERGY))(x)
    assert value < 1e-4 and np.isfinite(slope).all()


def test_unbiased_weighted_and_combined_forms_follow_the_exact_ones():
    x, y, w = draws(200, 3), 0.3 + draws(900, 3, seed=1), np.linspace(0, 0.01, 200)

    def measure(wrap):
        kernel = K.Whitened(wrap(K.Energy()) + 2 * wrap(K.Gaussian(1.0)), 0.0, [1.0, 2.0, 3.0])
        return mdq.mmd(x, y, kernel=kernel, weights=w, squared=True, unbiased=True)

    assert measure(K.Sliced) == pytest.approx(float(measure(lambda k: k)), rel=0.02)


def test_a_centred_one_has_the_products_of_its_matrix():
    kernel, x, v = K.Sliced(K.Gaussian(1.0), 8), draws(90, 2), draws(90, seed=1)
    k0 = core.centred(kernel, mdq.embed(kernel, draws(200, 2, seed=2)))
    gram = core.gram(k0, x)
    np.testing.assert_allclose(core.matvec(k0, x, None, v), gram @ v, atol=2e-3)
    assert core.squared_discrepancy(k0, x, v) == pytest.approx(float(v @ gram @ v), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("base", [K.Energy(), K.Gaussian(2.0)], ids=TWO)
def test_the_two_sample_test_agrees_with_the_exact_one(base):
    x, y = draws(800, 3), draws(700, 3, seed=1)
    for shift in (0.0, 0.2):
        sliced, exact = (
            mdq.mmd_test(x, y + shift, kernel=k, resamples=99) for k in (K.Sliced(base, 60), base)
        )
        assert sliced.statistic == pytest.approx(exact.statistic, rel=0.1)
        assert sliced.p_value == pytest.approx(exact.p_value, abs=0.08)
    assert sliced.p_value == 0.01


@pytest.mark.slow
@pytest.mark.parametrize("optimiser", [None, optax.adam(0.05)], ids=["L-BFGS", "Adam"])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_descent_does_not_overfit_few_directions(optimiser, wrap):
    x, kernel = draws(1500, 6), K.Sliced(K.Gaussian(2.0), 24)
    result = wrap(lambda x: mdq.quantise(x, 60, kernel=kernel, optimiser=optimiser, steps=200))(x)
    profile = BASES["Gaussian"][1]
    random = (1 - profile(cdist(x, x)).mean()) / 60
    assert squared_mmd(profile, np.asarray(result.points), x) < 0.15 * random
    assert result.discrepancy == pytest.approx(
        float(mdq.mmd(result.points, x, kernel=kernel)), rel=1e-4
    )


@pytest.mark.slow
def test_picks_and_weights_follow_it():
    x, kernel, profile = draws(300, 2), K.Sliced(K.Energy(), 16), BASES["Energy"][1]
    picks = mdq.thin(x, 20, kernel=kernel).points
    assert squared_mmd(profile, picks, x) < 0.3 * cdist(x, x).mean() / 20
    found, exact = (mdq.reweight(x[:80], x, kernel=k).weights for k in (kernel, K.Energy()))
    errors = [squared_mmd(profile, x[:80], x, np.asarray(w)) for w in (found, exact)]
    assert errors[0] < 1.2 * errors[1]


@pytest.mark.slow
def test_more_rows_than_the_exact_sum_takes_get_a_known_energy_distance(float32):
    x, y = draws(1_700_000, 2), draws(1_700_000, 2, seed=1) * 2
    with pytest.raises(ValueError, match=r"kernels\.Sliced"):
        mdq.mmd(x, y, kernel=K.Energy())
    expected = (np.pi / 2) ** 0.5 * (2 * 5**0.5 - 2**0.5 - 8**0.5)  # Means of Rayleigh laws.
    found = mdq.mmd(x, y, kernel=K.Sliced(K.Energy(), 16), squared=True)
    assert found == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("base", "name"),
    [
        (K.Wendland(1.0), "Wendland"),
        (K.Polynomial(2), "Polynomial"),
        (K.IMQ(1.0, 2.0), "IMQ with this beta"),
        (K.Gaussian(1.0) + K.Energy(), "Sum"),
        (lambda x, y: x @ y, "a plain function"),
    ],
)
def test_other_bases_are_refused_by_name(base, name):
    with pytest.raises(ValueError, match=f"base: {name} has no form on a line"):
        K.Sliced(base)


def test_it_has_no_stein_kernel_and_no_closed_form():
    with pytest.raises(ValueError, match="Sliced serves MMD"):
        mdq.ksd(draws(5, 2), scores=draws(5, 2), kernel=K.Sliced(K.IMQ(1.0)))
    with pytest.raises(ValueError, match="Sliced has no closed form"):
        mdq.mmd(draws(5, 2), mdq.Normal([0, 0], 1), kernel=K.Sliced(K.Gaussian(1.0)))


def test_its_key_decides_it_and_survives_a_pickle():
    x, y = draws(2, 5)
    first, same = K.Sliced(K.Energy(), 5, key=1), K.Sliced(K.Energy(), 5, key=jax.random.key(1))
    assert first(x, y) == pickle.loads(pickle.dumps(same))(x, y) != K.Sliced(K.Energy(), 5)(x, y)
