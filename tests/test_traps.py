"""Each known trap, put to every public function that it could touch."""

import jax.numpy as jnp
import numpy as np
import pytest

import mdq
from mdq import kernels as K
from tests.reference import draws, standard

X, NORMAL, IMQ = draws(20, 2), mdq.Normal([0, 0], 1.0), K.IMQ(1.0)
STEIN = {
    "ksd": lambda x, p, **k: mdq.ksd(x, p, **k),
    "running_ksd": lambda x, p, **k: mdq.running_ksd(x, p, **k),
    "ksd_test": lambda x, p, **k: mdq.ksd_test(x, p, **k),
    "thin": lambda x, p, **k: mdq.thin(x, 3, p, **k),
    "reweight": lambda x, p, **k: mdq.reweight(x, p, **k),
    "quantise": lambda x, p, **k: mdq.quantise(p, init=x, **k),
    "svgd": lambda x, p, **k: mdq.svgd(p, init=x, **k),
    "greedy": lambda x, p, **k: mdq.greedy(p, 2, init=x, **k),
}
CENTRED = {name: STEIN[name] for name in ("thin", "reweight", "quantise", "greedy")}
CENTRED |= {"mmd": mdq.mmd, "witness": mdq.witness}
quiet = pytest.mark.filterwarnings("ignore::mdq.AccuracyWarning")


def each(functions):
    return pytest.mark.parametrize("call", functions.values(), ids=functions)


def walled(x):
    return jnp.where(x[0] > 50, -jnp.inf, standard(x))


@each(STEIN | CENTRED)
def test_bad_points_are_named(call, tolerance):
    for bad in (np.nan, np.inf):
        with pytest.raises(ValueError, match="must be finite, but row 13"):
            call(np.where(np.arange(20)[:, None] == 13, bad, X), NORMAL)
    for empty in ([], np.zeros((0, 2))):
        with pytest.raises(ValueError, match="empty"):
            call(empty, NORMAL)
    with pytest.raises(ValueError, match="3 coordinates but the target has 2"):
        call(draws(20, 3), NORMAL)
    with pytest.raises(ValueError, match="lengthscale has 3 entries"):
        call(X, NORMAL, kernel=K.Gaussian(np.ones(3)))(X)


@each(STEIN)
def test_row_of_zero_density_is_named(call):
    with pytest.raises(ValueError, match="not finite at row 13"):
        call(np.where(np.arange(20)[:, None] == 13, 99.0, X), walled, kernel=IMQ)


@each(STEIN)
def test_unfit_log_density_or_kernel_is_refused(call):
    with pytest.raises(TypeError, match=r"write it with jax\.numpy"):
        call(X, lambda x: -np.sum(np.square(x)), kernel=IMQ)
    for kernel in (K.Matern(1.0, 0.5), K.Wendland(1.0), K.Energy()):
        with pytest.raises(ValueError, match="not differentiable"):
            call(X, standard, kernel=kernel)


def indefinite(x, y):
    return jnp.sum((x - y) ** 2)


@each(STEIN | CENTRED)
@pytest.mark.slow
def test_kernel_that_is_not_positive_definite_is_refused(call, tolerance):
    with pytest.raises(ValueError, match="not positive definite"):
        call(X, X if call in (mdq.mmd, mdq.witness) else standard, kernel=indefinite)


@each(CENTRED)
def test_point_outside_a_cube_kernels_cube_is_named(call):
    with pytest.raises(ValueError, match="row 1"):
        call([[0.5, 0.5], [0.5, 1.5]], mdq.Uniform([0, 0], 1), kernel=K.L2Star())


@pytest.mark.parametrize("call", [mdq.ksd, mdq.mmd, mdq.witness])
def test_bad_weights_are_named(call):
    for weights, message in [
        (np.ones(19), "20 points"),
        (np.zeros(20), "all zero"),
        (X[:, 0] * np.inf, "row 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            call(X, NORMAL, weights=weights)


@quiet
@pytest.mark.parametrize(
    "x",
    [
        np.vstack([np.ones((17, 4)), draws(3, 4)]),
        np.column_stack([draws(20, 3), np.full(20, 0.1)]),
        np.ones((20, 4)),
        draws(3, 4),
        draws(1, 4),
    ],
    ids=["sticky", "constant column", "all equal", "fewer draws than dimensions", "one draw"],
)
@pytest.mark.slow
def test_degenerate_sample_gets_a_usable_default(x, tolerance):
    for result in (mdq.thin(x, 3), mdq.thin(x, 3, scores=-x), mdq.reweight(x, scores=-x)):
        assert np.isfinite(result.discrepancy) and result.weights.sum() == pytest.approx(
            1, abs=1e-4
        )
        assert np.linalg.svd(result.kernel.factor, compute_uv=False).min() > 1e-4
    assert mdq.mmd(x, x) < 2e-3


@pytest.mark.parametrize("method", [mdq.quantise, mdq.svgd, mdq.greedy])
def test_one_point_has_one_row_and_sits_at_the_mean(method, tolerance):
    points = method(mdq.Normal([1, 2], 1.0), 1).points
    assert points.shape == (1, 2)
    np.testing.assert_allclose(points, [[1, 2]], atol=0.02)


@pytest.mark.parametrize("method", [mdq.quantise, mdq.svgd])
def test_equal_starting_points_spread_out(method, tolerance):
    points = method(standard, init=np.zeros((20, 2)), kernel=K.IMQ(2.0)).points
    np.testing.assert_allclose(points.std(axis=0), 1, atol=0.15)


@pytest.mark.parametrize("n", [0, -1, 2.5, True, "3"])
def test_bad_count_is_refused(n):
    for call in (mdq.quantise, mdq.svgd, mdq.greedy, lambda p, n: mdq.thin(X, n, p)):
        with pytest.raises((ValueError, TypeError), match="n must be"):
            call(NORMAL, n)
