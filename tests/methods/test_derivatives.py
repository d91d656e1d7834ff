"""A derivative through quantise is that of the target's expectations, or is refused by name."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy.stats import norm
from jax.tree_util import Partial

import mdq
from benchmarks import gradients
from mdq import kernels
from mdq._methods.derivatives import attach
from mdq._methods.result import point_set
from mdq._sampling.adoption import adopt
from mdq._targets.freezing import freeze_target
from tests.reference import compilations

ROWS = np.random.default_rng(0).normal(size=(1000, 2))


def f(x):
    return jnp.array([x[0], x[0] * x[1], jnp.cos(x[1])])


def expect(target, **options):
    return mdq.quantise(target, 100, **options).expect(f, vectorise=True)


def normal(t):
    return mdq.Normal(t * jnp.ones(2), jnp.array([[1, t], [t, 1 + t]]))


def of_normal(t):
    return jnp.array([t, t + t**2, jnp.cos(t) * jnp.exp(-(1 + t) / 2)])


def round_normal(t):
    """Only a diagonal covariance has a closed form beside a box."""
    return mdq.Normal(t * jnp.ones(2), 1 + t)


def of_round(t):
    return of_normal(t) - jnp.array([0, t, 0])


def box(t):
    return mdq.Uniform(-t * jnp.ones(2), 3 * t)


def of_box(low, high):
    middle = (low + high) / 2
    return jnp.array([middle, middle**2, (jnp.sin(high) - jnp.sin(low)) / (high - low)])


def rows(t):
    return mdq.Empirical(ROWS * t + jnp.sin(t * ROWS[:, ::-1]), jnp.exp(t * ROWS[:, 0]))


def of_rows(t):
    return rows(t).weights @ jax.vmap(f)(rows(t).points)


def blend(first, of_first):
    def target(t):
        return mdq.Mixture([first(t), mdq.Uniform(np.full(2, 5), 6 + t)], jnp.array([1 - t, t]))

    return target, lambda t: (1 - t) * of_first(t) + t * of_box(5, 6 + t)


KNOWN = [
    pytest.param(normal, of_normal, id="normal"),
    pytest.param(box, lambda t: of_box(-t, 3 * t), id="uniform", marks=pytest.mark.slow),
    pytest.param(*blend(round_normal, of_round), id="mixture", marks=pytest.mark.slow),
    pytest.param(rows, of_rows, id="empirical", marks=pytest.mark.slow),
    pytest.param(*blend(rows, of_rows), id="mixture with rows", marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("target", "exact"), KNOWN)
def test_known_targets_have_their_derivatives(target, exact):
    found = jax.jacrev(lambda t: expect(target(t)))(0.4)
    np.testing.assert_allclose(found, jax.jacfwd(exact)(0.4), rtol=0.01, atol=0.02)


def test_the_points_are_those_of_a_plain_call_and_the_other_parts_may_be_carried():
    def job(t):
        result = mdq.quantise(normal(t), 100)
        return result.expect(f, vectorise=True)[0], result

    (_, carried), slope = jax.value_and_grad(job, has_aux=True)(0.4)
    if (
        jax.default_backend() == "cpu"
    ):  # A GPU's sums vary in their last digit, and so its descents.
        assert eqx.tree_equal(carried.points, job(0.4)[1].points, rtol=1e-6, atol=1e-6)
    assert slope == pytest.approx(1, abs=0.01) and carried.discrepancy > 0
    tangent = jax.jvp(job, (0.4,), (1.0,))[1]
    assert tangent[0] == pytest.approx(slope) and np.isnan(tangent[1].discrepancy)


def of_quantise(part):
    return lambda t: jnp.sum(part(mdq.quantise(normal(t), 100)))


def outside(t):
    return mdq.Density(lambda x: -np.sum((x - t) ** 2), np.zeros(2), score=lambda x: 2 * (t - x))


def shifted(t, x):
    return -jnp.sum((x - t) ** 2) / 2


START, BRIEF = ROWS[:10], {"kernel": kernels.Gaussian(1.0), "steps": 2}
REFUSED = {
    "second": (jax.grad(of_quantise(lambda r: r.points)), "first derivatives only"),
    "outside": (lambda t: expect(outside(t))[0], "outside JAX"),
    "init": (
        lambda t: mdq.quantise(normal(0.4), init=START * t, **BRIEF).points.sum(),
        "with respect to init",
    ),
    "kernel": (
        lambda t: mdq.quantise(
            normal(0.4), init=START, kernel=kernels.Gaussian(t), steps=2
        ).points.sum(),
        "with respect to kernel",
    ),
    "descent": (
        lambda t: mdq.quantise(Partial(shifted, t), init=START, **BRIEF).points.sum(),
        "descent of a Density's KSD",
    ),
    "svgd": (lambda t: mdq.svgd(lambda x: shifted(t, x), init=START, **BRIEF).points.sum(), "svgd"),
}


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize(("job", "message"), REFUSED.values(), ids=REFUSED)
def test_what_has_no_derivative_is_refused_by_name(mode, job, message):
    with pytest.raises(TypeError, match=message):
        mode(job)(0.4)


@pytest.mark.parametrize("part", ["discrepancy", "history"])
def test_a_measure_of_the_fit_is_refused_in_reverse_and_is_nan_forward(part):
    job = of_quantise(lambda result: getattr(result, part))
    with pytest.raises(TypeError, match="not its discrepancy, history"):
        jax.grad(job)(0.4)
    assert np.isnan(jax.jacfwd(job)(0.4))


@pytest.mark.slow
def test_under_jit_and_vmap_only_what_is_used_is_refused():
    def job(t):
        return mdq.quantise(normal(t), 100)

    job, t = jax.jit(job), jnp.array([0.2, 0.4])
    slopes = jax.vmap(jax.jacfwd(lambda t: job(t).expect(f, vectorise=True)))(t)
    np.testing.assert_allclose(slopes, jax.vmap(jax.jacfwd(of_normal))(t), atol=0.02)
    with pytest.raises(TypeError, match="not its discrepancy"):
        jax.jit(jax.grad(lambda t: job(t).discrepancy))(t[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("normal", 0.025),
        ("conjugate", 0.005),
        ("banana_bend", 0.1),
        ("funnel", 0.035),
        ("mode_weight", 0.005),
        ("bound", 0.025),
    ],
)
def test_a_density_has_its_derivatives(name, limit):
    assert abs(gradients.errors(gradients.CASES[name])).max() < limit


class Shifted(eqx.Module):
    t: jax.Array

    def __call__(self, x):
        return shifted(self.t, x)


def of_shifted(t):
    return jnp.array([t, t**2, jnp.cos(t) * np.exp(-0.5)])


@pytest.mark.slow
@pytest.mark.parametrize("form", [lambda t: lambda x: shifted(t, x), Shifted])
def test_a_closure_or_a_module_is_differentiated_from_given_draws_and_compiled_once(form):
    draws = norm.ppf(np.random.default_rng(0).uniform(size=(4000, 2))) + 0.4

    def slope(t):
        return jax.grad(lambda t: expect(mdq.Density(form(t), np.zeros(2)), draws=draws).sum())(t)

    assert slope(0.4) == pytest.approx(float(jax.jacfwd(of_shifted)(0.4).sum()), rel=0.05)
    with compilations() as again:
        slope(0.401)
    assert not again
    with pytest.raises(TypeError, match="with respect to draws"):
        jax.grad(lambda t: expect(mdq.Density(form(0.4), np.zeros(2)), draws=draws + t)[0])(0.0)


@pytest.mark.slow
def test_the_rule_for_a_density_works_under_vmap_and_jit_with_a_solver_in_float32(float32):
    """Exact draws of N(0, I) stand for the job, so that only the rule is compiled."""
    draws = np.random.default_rng(0).normal(size=(3000, 2)).astype("f")
    x = np.vstack([draws[:50], -draws[:50]])
    x /= x.std(axis=0)
    sample = adopt(mdq.Density(Partial(shifted, 0.0), np.zeros(2)), draws, None)
    done = point_set(x, np.full(100, 0.01), np.ones(()), None, np.ones(1), True)

    def log_p(t, x):
        precision = odeint(lambda y, _: -y, t, jnp.array([0.0, 1.0]))[1] * np.e
        return -precision * jnp.sum(x**2) / 2

    def spread(t):
        target = freeze_target(mdq.Density(lambda x: log_p(t, x), np.zeros(2)))
        return attach(done, target, x, sample).expect(lambda x: jnp.mean(x**2), vectorise=True)

    slopes = jax.jit(jax.grad(lambda t: jax.vmap(spread)(t).sum()))(jnp.ones(2))
    np.testing.assert_allclose(slopes, -1, rtol=0.03)
