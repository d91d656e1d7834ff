"""The sums, loops and chains of a GPU or TPU give the right values. Any device can run them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

import mdq
from benchmarks import hard, posteriors
from mdq import core
from mdq import kernels as K
from mdq._fitting.driver import minimise
from mdq._runtime import compiling
from mdq._sampling.model import Sampler, count_chains
from mdq.core._platforms import tracing_for
from tests.reference import draws, imq_stein, slope, standard


@pytest.fixture(autouse=True)
def accelerator():
    with tracing_for("accelerator"):
        yield


@pytest.fixture
def small_tiles(set_constant):
    """Ragged tiles, of one size for a value and another for its gradient."""
    sizes = {"DIRECT_TILE": 24, "DIRECT_GRADIENT_TILE": 16, "SMALL_TILE": 0}
    for name, size in (sizes | {"PRODUCT_TILE": {"accelerator": 24}}).items():
        set_constant(name, size)


def squared_ksd(x, s, w, length):
    return core.squared_discrepancy(core.stein(K.IMQ(length)), (x, s), w)


@pytest.mark.parametrize(
    ("d", "shape"),
    [(3, ()), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(17, (17,)), (33, ())])],
)
def test_ksd_and_its_gradient_in_every_argument_are_the_dense_ones(d, shape, small_tiles):
    given = draws(61, d), draws(61, d, seed=1), draws(61, seed=2), 2 + draws(*shape, seed=3) ** 2
    value, gradients = jax.jit(jax.value_and_grad(squared_ksd, (0, 1, 2, 3)))(*given)

    def dense(x, s, w, length):
        return w @ imq_stein(x, s, length) @ w

    np.testing.assert_allclose(value, dense(*given))
    for k, (part, gradient) in enumerate(zip(given, gradients, strict=True)):
        way = draws(*part.shape, seed=4)
        expected = slope(lambda a, k=k: dense(*given[:k], a, *given[k + 1 :]), part, way)
        np.testing.assert_allclose(np.sum(gradient * way), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_are_the_dense_ones(outer, small_tiles):
    x, way, w = draws(61, 2), draws(61, 2, seed=1), np.full(61, 1 / 61)
    bend = outer(jax.grad(lambda t: squared_ksd(x + t * way, -x - t * way, w, 1.0)))(0.0)
    values = [imq_stein(x + t * way, -x - t * way).mean() for t in (-1e-3, 0, 1e-3)]
    np.testing.assert_allclose(bend, np.diff(values, 2)[0] / 1e-6, rtol=1e-4)


@pytest.mark.slow
def test_both_sides_of_a_sum_between_two_sets_have_their_gradients(small_tiles):
    x, y, v, w = draws(61, 3), draws(40, 3, seed=1), draws(61, seed=2), draws(40, seed=3)
    of_x, of_y = jax.grad(lambda x, y: K.Gaussian(1.0).pair_sum(x, v, y, w), (0, 1))(x, y)
    k = np.exp(-cdist(x, y, "sqeuclidean") / 2)
    pulls = (v[:, None] * k * w)[:, :, None] * (y[None] - x[:, None])
    np.testing.assert_allclose(of_x, pulls.sum(axis=1))
    np.testing.assert_allclose(of_y, -pulls.sum(axis=0))
    np.testing.assert_allclose(core.matvec(K.Gaussian(1.0), x, y, w), k @ w)


@pytest.mark.slow
@pytest.mark.parametrize("d", [10, 50])
def test_float32_keeps_its_digits_for_clusters_that_are_far_apart(d, small_tiles, float32):
    x = (draws(60, d) + 4096 * np.sign(draws(60, 1, seed=1))).astype("f4")
    s, w, way = draws(60, d, seed=2).astype("f4"), np.full(60, 1 / 60), draws(60, d, seed=3)
    value, gradient = jax.value_and_grad(squared_ksd)(x, s, w, 3.0)

    def dense(x):
        return imq_stein(x, s.astype(float), 3.0).mean()

    np.testing.assert_allclose(value, dense(x.astype(float)), rtol=1e-5)
    np.testing.assert_allclose(np.sum(gradient * way), slope(dense, x.astype(float), way), 1e-3)


def test_herding_makes_the_textbook_picks():
    x = draws(300, 17)
    matrix, picks = imq_stein(x, -x), []
    for _ in range(7):
        picks.append(np.argmin(matrix.diagonal() + 2 * matrix[picks].sum(axis=0)))
    assert core.herd(core.stein(K.IMQ(1.0)), (x, -x), 7).tolist() == picks


def rosenbrock(x):
    return 1 + (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("steps", [7, 200])
def test_a_descent_stops_on_the_step_where_a_cpu_does(steps):
    arguments = Partial(rosenbrock), np.array([-1.2, 1.0]), steps, "test"
    end = minimise(*arguments, tolerance=1e-3)
    with tracing_for("cpu"):
        expected = minimise(*arguments, tolerance=1e-3)
    assert end.converged == (steps == 200) and len(end.history) <= steps + 1
    np.testing.assert_allclose(end.history, expected.history, rtol=1e-6)


@pytest.mark.slow
def test_svgd_takes_just_the_steps_that_were_asked_for():
    x = start = 2 + draws(20, 2)
    history = []
    for step in range(54):
        if step in (0, 50, 53):
            history.append(imq_stein(end := x, -x).mean() ** 0.5)
        k = (1 + cdist(x, x, "sqeuclidean")) ** -0.5
        x = x + 0.1 * (-k @ x + x * (k**3).sum(axis=1)[:, None] - k**3 @ x) / 20
    result = mdq.svgd(standard, init=start, kernel=K.IMQ(1.0), optimiser=optax.sgd(0.1), steps=53)
    np.testing.assert_allclose(result.points, end)
    np.testing.assert_allclose(result.history, history)


@pytest.mark.slow
def test_positive_weights_are_those_of_least_squares():
    x = draws(30, 2)
    factor = np.linalg.cholesky(imq_stein(x, -x))
    u = nnls(factor.T, np.linalg.solve(factor, np.ones(30)))[0]
    found = core.optimal_weights(core.stein(K.IMQ(1.0)), (x, -x), constraint="simplex")
    np.testing.assert_allclose(found, u / u.sum(), atol=1e-6)


def test_an_eager_descent_with_no_bar_is_one_call(monkeypatch):
    calls, run = [], compiling._run
    monkeypatch.setattr(compiling, "_run", lambda f, *a: calls.append(f.__name__) or run(f, *a))
    assert minimise(Partial(rosenbrock), np.array([-1.2, 1.0]), 200, "test").converged
    assert calls == ["start", "_advance"]


def regression(rows):
    x = draws(rows, 5)
    return mdq.Density(lambda b: -jax.nn.softplus(x @ b).sum() - b @ b, np.zeros(5))


def test_chains_fill_the_device_unless_the_model_or_the_budget_does():
    light, heavy = regression(100), regression(200_000)
    assert count_chains(light, None) == 1024
    assert count_chains(light, 3_000_000) == count_chains(heavy, None) == 32
    assert count_chains(mdq.Density(standard, jnp.zeros(1000)), None) == 32
    key = np.zeros(2, np.uint32)
    assert Sampler(heavy, key).chunk > 0
    with tracing_for("cpu"):
        assert count_chains(light, None) == 32 and Sampler(heavy, key).chunk == 0


@pytest.mark.slow
def test_a_thousand_chains_are_as_good_as_thirty_two():
    """The limits are those that the main job meets on a CPU."""
    log_p, reference = hard.funnel()
    result = mdq.quantise(mdq.Density(log_p, np.zeros(10)), 100)
    errors = posteriors.RankJudge(reference).errors(result.points)
    assert result.check.ok and result.check.gradients > 500_000
    assert (np.array(errors) <= (0.017, 0.035, 0.025, 0.31)).all(), errors


@pytest.mark.slow
def test_a_small_tile_in_many_dimensions_has_the_dense_gradient():
    x, way, w = draws(30, 20), draws(30, 20, seed=1), np.full(30, 1 / 30)
    gradient = jax.grad(lambda x: squared_ksd(x, -x, w, 1.0))(x)
    expected = slope(lambda x: imq_stein(x, -x).mean(), x, way)
    np.testing.assert_allclose(np.sum(gradient * way), expected, rtol=1e-6)


def spied(objective, seen):
    def spying(x):
        jax.debug.callback(seen.append, x)
        return objective(x)

    return Partial(spying)


@pytest.mark.slow
def test_steps_after_the_end_try_no_new_point():
    seen = []
    end = minimise(spied(lambda x: 1 + x @ x, seen), np.zeros(2), 50, "test")
    assert end.converged and len(seen) == 5 and not np.any(seen)


@pytest.mark.slow
def test_long_steps_are_taken_singly(set_constant):
    set_constant("LONG_STEP", 1)
    seen = []
    assert minimise(spied(lambda x: 1 + x @ x, seen), np.zeros(2), 50, "test").converged
    assert len(seen) == 1


@pytest.mark.slow
def test_a_progress_bar_wastes_few_steps(set_constant, monkeypatch):
    set_constant("CHUNK_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    seen = []
    minimise(spied(rosenbrock, seen), np.array([-1.2, 1.0]), 100, "test", optax.sgd(1e-4))
    assert 101 <= len(seen) <= 110
