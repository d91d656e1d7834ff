import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import mdq
from mdq import core
from mdq import kernels as K
from mdq.core._tiles import Tiling, WeightedRows, bilinear_form, times_weights
from tests.reference import compilations, draws, imq_stein, slope, standard

X, Y, W = draws(9, 3), draws(6, 3, seed=1), np.random.default_rng(2).dirichlet(np.ones(9))
K0 = core.stein(K.IMQ(1.0), jax.grad(standard))


def bell(x, y):
    return jnp.exp(-jnp.sum((x - y) ** 2) / 2)


def bells(x, y):
    return np.exp(-cdist(x, y, "sqeuclidean") / 2)


def test_the_core_loads_no_other_room():
    code = "import sys, mdq.core, mdq.kernels; print(*(m for m in sys.modules if m[:4] == 'mdq.'))"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {name.split(".")[1] for name in loaded} == {"core", "kernels"}


@pytest.mark.parametrize(("n", "symmetric"), [(29, True), (29, False), (83, True)])
def test_ragged_tiles_give_the_dense_sum_its_gradient_and_the_product(n, symmetric):
    x, v = draws(n, 3), draws(n, seed=1)
    y, w = (x, v) if symmetric else (draws(61, 3, seed=2), draws(61, seed=3))

    def square(a, b):
        return (a @ b.T) ** 2

    def tiled(x):
        sides = (
            WeightedRows(x, jnp.asarray(v)),
            None if symmetric else WeightedRows(jnp.asarray(y), jnp.asarray(w)),
        )
        return bilinear_form(square, *sides, Tiling(8)), times_weights(square, *sides, Tiling(8))

    (value, product), gradient = jax.jit(jax.value_and_grad(tiled, has_aux=True))(x)
    np.testing.assert_allclose(product, square(x, y) @ w)
    np.testing.assert_allclose(value, v @ square(x, y) @ w)
    np.testing.assert_allclose(gradient, (1 + symmetric) * 2 * v[:, None] * (x @ y.T * w @ y))


@pytest.mark.parametrize("kernel", [bell, K.Gaussian(1.0)])
def test_gram_and_matvec_are_the_dense_ones(kernel):
    v = draws(6, 2, seed=3)
    np.testing.assert_allclose(core.gram(kernel, X.tolist()), bells(X, X))
    np.testing.assert_allclose(core.matvec(kernel, X, Y, v), bells(X, Y) @ v)
    np.testing.assert_allclose(core.matvec(kernel, X, None, W), bells(X, X) @ W)


def test_stein_kernels_agree_from_a_score_from_stored_scores_and_on_pytrees():
    expected = imq_stein(X, -X)
    tree = {"a": X[:, 0], "b": X[:, 1:]}
    by_tree = core.stein(K.IMQ(1.0), lambda p: jax.tree.map(jnp.negative, p))
    for k0, points in ((K0, X), (core.stein(K.IMQ(1.0)), (X, -X)), (by_tree, tree)):
        np.testing.assert_allclose(jax.jit(core.gram)(k0, points), expected)
    assert K0(X[0], X[1]) == pytest.approx(expected[0, 1])


def test_a_users_kernel_gets_points_in_their_own_form_in_any_dimension():
    def imq(p, q):
        return (1 + (p["a"] - q["a"]) ** 2 + jnp.sum((p["b"] - q["b"]) ** 2)) ** -0.5

    x = draws(4, 40)
    tree = {"a": x[:, 0], "b": x[:, 1:]}
    found = jax.jit(lambda t: core.gram(core.stein(imq), (t, jax.tree.map(jnp.negative, t))))(tree)
    np.testing.assert_allclose(found, imq_stein(x, -x))


def test_unbiased_discrepancy_leaves_out_the_diagonal():
    matrix = imq_stein(X, -X)
    assert core.squared_discrepancy(K0, X, W) == pytest.approx(W @ matrix @ W)
    np.fill_diagonal(matrix, 0)
    found = core.squared_discrepancy(K0, X, W, unbiased=True)
    assert found == pytest.approx(W @ matrix @ W / (1 - W @ W))


def test_centring_takes_any_object_with_mean_and_total():
    class OfSample:
        def mean(self, x):
            return jax.vmap(bell, (None, 0))(x, Y).mean()

        def total(self):
            return bells(Y, Y).mean()

    means = bells(X, Y).mean(axis=1)
    expected = bells(X, X) - means - means[:, None] + bells(Y, Y).mean()
    for embedding in (OfSample(), mdq.embed(bell, Y)):
        k0 = core.centred(bell, embedding)
        found = jax.jit(lambda k0=k0: (core.gram(k0, X), core.squared_discrepancy(k0, X, 2 * W)))()
        np.testing.assert_allclose(found[0], expected)
        assert found[1] == pytest.approx(4 * W @ expected @ W)


def test_sums_and_multiples_of_k0s_are_k0s():
    both = 2.0 * K0 + core.centred(bell, mdq.embed(bell, Y))
    expected = 2 * imq_stein(X, -X).mean() + mdq.mmd(X, Y, kernel=bell, squared=True)
    assert jax.jit(core.squared_discrepancy)(both, X) == pytest.approx(float(expected))


@pytest.mark.slow
def test_any_derivative_reaches_what_a_score_and_a_kernel_close_over():
    x = draws(400, 2)

    def loss(t):
        k0 = core.stein(lambda x, y: bell(x / t, y / t), lambda x: -t * x)
        return core.squared_discrepancy(k0, x, unbiased=True) + core.matvec(k0, x, x, x[:, 0])[0]

    first, second = jax.jit(jax.grad(loss)), jax.jit(jax.grad(jax.grad(loss)))
    assert first(1.3) == pytest.approx(slope(jax.jit(loss), 1.3, 1), rel=1e-6)
    assert second(1.3) == pytest.approx(slope(first, 1.3, 1), rel=1e-6)


def test_vmap_gives_each_members_own_value_even_if_one_is_wide(float32):
    x = np.stack([draws(9, 6), 300 * draws(9, 6, seed=1)]).astype(np.float32)
    found = jax.jit(jax.vmap(lambda x: core.gram(core.stein(K.IMQ(1.0)), (x, -x / 300))))(x)
    expected = [imq_stein(each, -each / 300) for each in x.astype(float)]
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5)


def test_the_gradient_of_matvec_holds_memory_in_step_with_the_points(float32):
    def total(x, v):
        return jnp.sum(core.matvec(K.Gaussian(1.0), x, x, v) ** 2)

    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((40_000, 3), (40_000,))]
    memory = jax.jit(jax.grad(total, (0, 1))).lower(*shapes).compile().memory_analysis()
    # All pairs would take 6,100 MiB. An accelerator's tiles are larger.
    assert memory.temp_size_in_bytes < (40 if jax.default_backend() == "cpu" else 400) * 2**20


def test_eager_calls_read_a_score_as_it_is_now_and_compile_once():
    def score(x):
        return centre - x

    k0, x = core.stein(K.IMQ(1.0), score), draws(400, 2)
    for centre in (0.0, 2.0):
        with compilations() as compiled:
            value = core.squared_discrepancy(k0, x)
        assert value == pytest.approx(imq_stein(x, centre - x).mean())
    assert not compiled


class Projected(core.ZeroMeanKernel):
    """(x·a)(y·a), at all four levels. Each is off by its own amount, to show which is used."""

    def __call__(self, x, y):
        return x.sum() * y.sum()


class WithFeatures(Projected):
    def features(self, x):
        return x.sum(axis=1)

    def pair(self, a, b):
        return a * b + 1


class WithTile(WithFeatures):
    def tile(self, a, b):
        return jnp.outer(a, b) + 2


class WithSum(WithTile):
    def pair_sum(self, x, v, y=None, w=None, *, mesh=None):
        return (v @ x.sum(axis=1)) ** 2 + 3


class BackToCall(WithSum):
    def __call__(self, x, y):
        return x.sum() * y.sum() + 4


@pytest.mark.parametrize(
    ("level", "kind"), list(enumerate([Projected, WithFeatures, WithTile, WithSum, BackToCall]))
)
def test_the_highest_level_that_a_kernel_has_is_used(level, kind):
    expected = X.sum(axis=1).mean() ** 2 + level
    assert jax.jit(core.squared_discrepancy)(kind(), X) == pytest.approx(expected)
    assert jax.jit(core.squared_discrepancy)(kind() + 2 * kind(), X) == pytest.approx(3 * expected)


def test_features_without_a_pair_are_refused():
    with pytest.raises(TypeError, match="needs pair"):

        class Half(Projected):
            def features(self, x):
                return x


STORED = core.stein(K.IMQ(1.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: core.gram(bell, x, x[:, :2]), r"y has shape \(9, 2\) but x has \(9, 3\)"),
        (lambda x: core.gram(bell, (x, x[:4])), r"x has shape \(\(9, 3\), \(4, 3\)\)"),
        (lambda x: core.gram(bell, x[:0]), r"x has shape \(0, 3\)"),
        (lambda x: core.gram(jnp.multiply, x), r"kernel must return a scalar; got shape \(3,\)"),
        (lambda x: core.gram(K.IMQ([1.0, 2.0]), x), "lengthscale has 2 entries"),
        (lambda x: core.matvec(bell, x, x[:4], x), r"v has shape \(9, 3\) .* \(4,\)"),
        (lambda x: core.squared_discrepancy(K0, x, x), r"weights has shape \(9, 3\)"),
        (lambda x: core.squared_discrepancy(K0, x[:1], unbiased=True), "two points"),
        (lambda x: core.squared_discrepancy(K.IMQ(1.0), x), "IMQ has no target"),
        (lambda x: core.squared_discrepancy(STORED, x), r"pairs \(x, scores\); got shape \(9, 3\)"),
        (lambda x: core.gram(STORED, (x, x[:, :1])), r"scores has shape \(9, 1\)"),
        (
            lambda x: core.gram(core.stein(bell, standard), x),
            r"score returned shape \(\) .* \(3,\)",
        ),
        (lambda x: core.stein(bell, x), "score must be a function"),
        (lambda x: core.stein(K.Energy()), "not differentiable"),
        (lambda x: core.centred(bell, x), "embedding must have the methods"),
        (lambda x: core.gram(core.centred(bell, mdq.embed(bell, Y[:, :2])), x), "target has 2"),
        (lambda x: core.svgd_direction(bell, x, x[:4]), r"scores has shape \(4, 3\)"),
        (lambda x: core.herd(K0, x, 3, mask=x), r"mask has shape \(9, 3\)"),
        (lambda x: core.herd(K0, x, 10, unique=True), "only 9 rows"),
        (lambda x: core.optimal_weights(K0, x, constraint=None), "needs core.centred"),
    ],
)
def test_bad_input_fails_while_tracing(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(call, X)


def test_pair_takes_features_in_every_kernel_that_is_made_of_others():
    whitened, k0 = K.Whitened(K.Gaussian(1.0), 0.0, 3.0), core.stein(K.IMQ(1.0), lambda x: -x)
    for kernel in (whitened, 2 * k0, k0 + k0):
        a, b = (jax.tree.map(lambda leaf, i=i: leaf[i], kernel.features(X)) for i in (0, 1))
        assert kernel.pair(a, b) == pytest.approx(float(kernel(X[0], X[1])))


def test_an_embedding_that_cannot_be_hashed_serves_in_sums_and_multiples():
    k0 = core.centred(K.Polynomial(1, 0.0), types.SimpleNamespace(mean=jnp.sum, total=lambda: 3.0))
    expected = (X - 1) @ (X - 1).T + 3 - X.shape[1]
    np.testing.assert_allclose(core.gram(2 * k0 + k0, X), 3 * expected, atol=1e-12)


def test_a_centred_kernel_with_a_kink_has_no_stein_kernel():
    with pytest.raises(ValueError, match="not differentiable"):
        core.stein(core.centred(K.Energy(), mdq.embed(K.Energy(), Y)))


@pytest.mark.slow
def test_matvec_has_a_mixed_second_derivative_in_reverse_mode():
    x = draws(400, 6)

    @jax.jit
    def inner(t):
        return jax.grad(lambda v: core.matvec(K.IMQ(1.0), t * x, x, v).sum())(np.ones(400)).sum()

    expected = (inner(0.9001) - inner(0.8999)) / 2e-4
    assert jax.grad(inner)(0.9) == pytest.approx(float(expected), rel=1e-6)
