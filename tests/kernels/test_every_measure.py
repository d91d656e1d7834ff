"""Every built-in kernel, in every measure and parameter, against dense formulas and differences.

A kernel is made from a vector p of three positive parameters. The last coordinate of p serves as a
multiplier wherever a kernel has no use for it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import mdq
from mdq import core
from mdq import kernels as K
from tests.reference import dense, slope, stein_by_differences


def lengths(p, d):
    return p[0] + p[1] * np.arange(d) / d


def distance(length):
    return lambda x, y: np.sqrt((((x - y) / length) ** 2).sum(-1))


def of_distance(profile, length):
    return lambda x, y: profile(distance(length)(x, y))


def gaussian(r):
    return np.exp(-(r**2) / 2)


def matern(nu):
    def profile(r):
        u = np.sqrt(2 * nu) * np.maximum(r, 1e-30)
        return 2 ** (1 - nu) / special.gamma(nu) * u**nu * special.kv(nu, u)

    return profile


def wendland(smoothness, d):
    m = d // 2 + smoothness
    polynomial = {1: [1], 2: [m + 1, 1], 3: [(m + 1) * (m + 3) / 3, m + 2, 1]}[smoothness]
    return lambda r: np.maximum(1 - r, 0) ** (m + smoothness - 1) * np.polyval(polynomial, r)


def radial(kernel, profile, each=False):
    def length(p, d):
        return lengths(p, d) if each else p[0]

    return (
        lambda p, d: p[2] * kernel(length(p, d)),
        lambda p, d: of_distance(lambda r: p[2] * profile(r, d), length(p, d)),
    )


def cube(kernel, factor):
    return (
        lambda p, d: p[2] * kernel(),
        lambda p, d: lambda x, y: p[2] * factor(x, y, abs(x - y)).prod(-1),
    )


def linear(p, degree=1):
    return lambda x, y: (p[1] + (x * y).sum(-1)) ** degree


SMOOTH = {
    "Gaussian": radial(K.Gaussian, lambda r, d: gaussian(r)),
    "Gaussian, each": radial(K.Gaussian, lambda r, d: gaussian(r), each=True),
    "IMQ": radial(K.IMQ, lambda r, d: (1 + r * r) ** -0.5),
    "IMQ, each": radial(K.IMQ, lambda r, d: (1 + r * r) ** -0.5, each=True),
    "IMQ, beta": (
        lambda p, d: K.IMQ(p[0], p[1]),
        lambda p, d: of_distance(lambda r: (1 + r * r) ** -p[1], p[0]),
    ),
    **{
        f"Matern {nu}": radial(
            functools.partial(K.Matern, nu=nu), lambda r, d, nu=nu: matern(nu)(r), nu == 2.5
        )
        for nu in (1.5, 2.5, 3.5)
    },
    **{
        f"Wendland {k}": radial(
            lambda length, k=k: K.Wendland(2 * length, k), lambda r, d, k=k: wendland(k, d)(r / 2)
        )
        for k in (2, 3)
    },
    "Radial": (
        lambda p, d: K.Radial(lambda t: 1 / (p[1] + t), p[0]),
        lambda p, d: of_distance(lambda r: 1 / (p[1] + r * r), p[0]),
    ),
    **{
        f"Polynomial {k}": (lambda p, d, k=k: K.Polynomial(k, p[1]), lambda p, d, k=k: linear(p, k))
        for k in (1, 3)
    },
    "sum": (
        lambda p, d: K.Gaussian(p[0]) + p[2] * K.Gaussian(p[0] + p[1]) + K.Polynomial(1, p[1]),
        lambda p, d: (
            lambda x, y: (
                gaussian(distance(p[0])(x, y))
                + p[2] * gaussian(distance(p[0] + p[1])(x, y))
                + linear(p)(x, y)
            )
        ),
    ),
    "radial product": (
        lambda p, d: K.Gaussian(p[0]) * K.IMQ(p[1]),
        lambda p, d: of_distance(lambda r: gaussian(r / p[0]) / np.hypot(1, r / p[1]), 1),
    ),
    "product": (
        lambda p, d: K.Gaussian(p[0]) * K.Polynomial(1, p[1]),
        lambda p, d: lambda x, y: gaussian(distance(p[0])(x, y)) * linear(p)(x, y),
    ),
}
ROUGH = {
    "Matern 0.5": radial(lambda length: K.Matern(length, 0.5), lambda r, d: np.exp(-r)),
    "Wendland 1": radial(K.Wendland, lambda r, d: wendland(1, d)(r)),
    "Energy": radial(lambda length: (1 / length) * K.Energy(), lambda r, d: -r),
    "Anchored": cube(K.Anchored, lambda x, y, gap: 2 - np.maximum(x, y)),
    "L2Star": cube(K.L2Star, lambda x, y, gap: 1 - np.maximum(x, y)),
    "CentredL2": cube(K.CentredL2, lambda x, y, gap: 1 + (abs(x - 0.5) + abs(y - 0.5) - gap) / 2),
    "WrapAround": cube(K.WrapAround, lambda x, y, gap: 1.5 - gap * (1 - gap)),
    "Periodic": cube(K.Periodic, lambda x, y, gap: 0.5 - gap * (1 - gap)),
    "Whitened": (
        lambda p, d: K.Whitened(K.Gaussian(p[2]), p[0], lengths(p, d)),
        lambda p, d: of_distance(gaussian, p[2] * lengths(p, d)),
    ),
}
KERNELS = SMOOTH | ROUGH
CUBE = ["Anchored", "L2Star", "CentredL2", "WrapAround", "Periodic"]
ON_A_LINE = [name for name in KERNELS if name.startswith(("Mat", "Wen", "Energy", "Poly"))]

# Past five coordinates tiles take matrix products, and past 384 points there are several tiles.
SHAPES = [(7, 2), pytest.param((7, 6), marks=pytest.mark.slow)]
seeded = given(seed=st.integers(0, 2**32 - 1))
few = settings(max_examples=3)


def inputs(seed, n, d):
    """The kernel's parameters, points in the cube, weights that sum to one, and two numbers."""
    rng = np.random.default_rng(seed)
    x, weights = rng.uniform(0.05, 0.95, (n, d)), rng.dirichlet(np.ones(n))
    return rng.uniform(0.5, 2, 3), x, weights, rng.uniform(0.15, 0.35, 2)


def compare(program, formula, arguments, seed, tolerance, h=1e-4):
    """The value, and the slope in each argument, against the formula and its differences."""
    value, gradients = program(*arguments)
    assert value == pytest.approx(formula(*arguments), rel=tolerance, abs=tolerance / 10)
    rng = np.random.default_rng(seed)
    for i, (argument, gradient) in enumerate(zip(arguments, gradients, strict=True)):
        direction = rng.uniform(-1, 1, argument.shape) * (0.01 if i == 1 else 1)
        direction -= direction.mean() * (i == 2)  # Weights keep their sum.

        def along(moved, i=i):
            return formula(*arguments[:i], moved, *arguments[i + 1 :])

        expected = slope(along, argument, direction, h)
        size = float(abs(value) + abs(expected))
        assert np.sum(gradient * direction) == pytest.approx(expected, abs=1000 * tolerance * size)


def differentiated(measure):
    """For each kernel and dimension, one program for the value and all its gradients."""

    @functools.cache
    def program(name, d):
        def value(p, *others):
            return measure(KERNELS[name][0](p, d), *others)

        return jax.jit(jax.value_and_grad(value, (0, 1, 2, 3)))

    return program


def scores(x, q):
    return (q[0] - x) / q[1]


@differentiated
def ksd(kernel, x, weights, q):
    def log_p(z):
        return -jnp.sum((z - q[0]) ** 2) / (2 * q[1])

    return mdq.ksd(x, log_p, kernel=kernel, weights=weights, squared=True)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", SMOOTH)
@few
@seeded
def test_ksd(name, shape, seed):
    def formula(p, x, weights, q):
        return (
            weights @ stein_by_differences(KERNELS[name][1](p, shape[1]), x, scores(x, q)) @ weights
        )

    program = ksd(name, shape[1])
    arguments = inputs(seed, *shape)
    assert program(*arguments)[0] == pytest.approx(formula(*arguments), rel=2e-5)
    # Differences of differences would be too rough, so slopes are those of the value just checked.
    compare(program, lambda *given: float(program(*given)[0]), arguments, seed, 1e-8)


def sample_for(q, d):
    return q[0] + q[1] * np.random.default_rng(0).random((5, d))


@differentiated
def mmd_to_sample(kernel, x, weights, q):
    return mdq.mmd(x, sample_for(q, x.shape[1]), kernel=kernel, weights=weights, squared=True)


def squared_mmd(formula, x, weights, y, shares):
    both, signed = np.vstack([x, y]), np.concatenate([weights, -shares])
    return signed @ dense(formula, both, both) @ signed


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", KERNELS)
@few
@seeded
def test_mmd_to_a_sample(name, shape, seed):
    def formula(p, x, weights, q):
        y = sample_for(q, d := shape[1])
        return squared_mmd(KERNELS[name][1](p, d), x, weights, y, np.full(5, 0.2))

    compare(mmd_to_sample(name, shape[1]), formula, inputs(seed, *shape), seed, 1e-8, h=1e-6)


LAWS = {
    "Normal": lambda q: mdq.Normal(2 * q[0], q[1] ** 2),
    "Uniform": lambda q: mdq.Uniform(q[0], q[0] + 2 * q[1] - 0.1),
    "boxes": lambda q: mdq.Mixture([mdq.Uniform(q[0], 0.7), mdq.Uniform(0.4, 1 - q[1])], q),
}


def nodes_of(law, q, count=1500):
    """A fine rule for a law on a line: equal steps, weighted by its density."""
    if law == "Normal":
        t = np.linspace(-8, 8, count)
        return 2 * q[0] + q[1] * t, special.softmax(-(t**2) / 2)
    if law == "Uniform":
        return q[0] + (2 * q[1] - 0.1) * (np.arange(count) + 0.5) / count, np.full(count, 1 / count)
    t = (np.arange(half := count // 2) + 0.5) / half
    y = np.concatenate([q[0] + (0.7 - q[0]) * t, 0.4 + (0.6 - q[1]) * t])
    return y, np.repeat(q / q.sum(), half) / half


CLOSED = {
    law: differentiated(
        lambda k, x, w, q, law=law: mdq.mmd(x, LAWS[law](q), kernel=k, weights=w, squared=True)
    )
    for law in LAWS
}
PAIRS = [
    ("Gaussian", "Normal"),
    *[(name, "Uniform") for name in ("Energy", "CentredL2")],
]
OTHERS = [(name, law) for name in ON_A_LINE + CUBE for law in ("Uniform", "boxes")]
OTHERS += [("Gaussian", "Uniform"), ("Gaussian", "boxes"), ("Energy", "Normal")]
OTHERS += [("Polynomial 3", "Normal")]


@pytest.mark.parametrize(
    ("name", "law"),
    PAIRS + [pytest.param(*pair, marks=pytest.mark.slow) for pair in OTHERS if pair not in PAIRS],
)
@settings(max_examples=2)
@seeded
def test_mmd_in_closed_form(name, law, seed):
    program, (p, x, weights, q) = CLOSED[law](name, 1), inputs(seed, 7, 1)
    y, shares = nodes_of(law, q, 600 if name.startswith("Mat") else 1500)
    expected = squared_mmd(KERNELS[name][1](p, 1), x, weights, y[:, None], shares)
    assert program(p, x, weights, q)[0] == pytest.approx(expected, abs=2e-5)
    compare(program, lambda *given: float(program(*given)[0]), (p, x, weights, q), seed, 1e-7, 1e-5)


@pytest.mark.parametrize(
    "name", ["Gaussian", "IMQ, each", "Polynomial 3", "sum", "product", "Whitened"]
)
def test_svgd_direction(name):
    p, x, _, q = inputs(0, 7, 2)
    formula, s = KERNELS[name][1](p, 2), scores(x, q)
    pushes = [
        (dense(formula, x + e, x) - dense(formula, x - e, x)).mean(0) / 2e-6
        for e in 1e-6 * np.eye(2)
    ]
    expected = dense(formula, x, x) @ s / 7 + np.transpose(pushes)
    found = jax.jit(lambda x, s: core.svgd_direction(KERNELS[name][0](p, 2), x, s))(x, s)
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Gaussian", "IMQ, each", "Matern 3.5", "sum", "product"])
@pytest.mark.parametrize("d", [2, 6])
def test_second_derivatives_past_one_tile_agree_with_differences(name, d):
    p, x, _, q = inputs(0, 400, d)

    def measure(t):
        kernel = KERNELS[name][0](p * t, d)
        running = mdq.running_ksd(t * x, scores=scores(x, q), kernel=kernel)[-1]
        witness = mdq.witness(t * x, x[:9], kernel=kernel)(x).sum()
        return jnp.stack([mdq.ksd(t * x, scores=scores(x, q), kernel=kernel), running, witness])

    first, second = jax.jit(jax.jacrev(measure)), jax.jit(jax.jacrev(jax.jacrev(measure)))
    np.testing.assert_allclose(second(0.9), (first(0.9001) - first(0.8999)) / 2e-4, rtol=1e-4)
