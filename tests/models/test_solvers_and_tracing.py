"""Any model that NUTS can run is imported, with its arguments traced or not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy.special import logit

import mdq

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions

Z = np.linspace(-1, 1, 30)


def scores(target, z):
    return jax.jit(jax.vmap(jax.grad(target.log_p)))(z[:, None])[:, 0]


def by_diffrax(k):
    diffrax = pytest.importorskip("diffrax")
    term = diffrax.ODETerm(lambda t, y, _: -k * y)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.1, jnp.ones(())).ys[0]


def by_odeint(k):
    return odeint(lambda y, t: -k * y, jnp.ones(()), jnp.array([0.0, 1.0]))[1]


def on_host(f, x):
    return jax.pure_callback(f, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@jax.custom_vjp
def by_callback(k):
    return on_host(lambda k: np.exp(-np.asarray(k)), k)


by_callback.defvjp(lambda k: (by_callback(k),) * 2, lambda y, g: (-g * y,))


@jax.custom_vjp
def with_adjoint_on_host(k):
    return jnp.exp(-k)


with_adjoint_on_host.defvjp(lambda k: (jnp.exp(-k), k), lambda k, g: (-g * by_callback(k),))
SLOW = [pytest.param(solve, marks=pytest.mark.slow) for solve in (by_diffrax, by_odeint)]


@pytest.mark.parametrize("solve", [by_callback, with_adjoint_on_host, *SLOW])
def test_a_model_may_call_a_solver(solve):
    def model():
        end = numpyro.deterministic("end", solve(numpyro.sample("k", dist.LogNormal())))
        numpyro.sample("y", dist.Normal(end), obs=0.5)

    target, end = mdq.from_numpyro(model), np.exp(-np.exp(Z))
    np.testing.assert_allclose(scores(target, Z), -Z + (end - 0.5) * end * np.exp(Z), atol=1e-5)
    np.testing.assert_allclose(target.space.decode(Z[:, None])["end"], end, atol=1e-5)


def test_a_callback_with_no_vmap_rule_has_a_derivative_in_what_it_closes_over():
    def slope(shift):
        target = mdq.Density(lambda x: -by_callback(x + shift), 0.0)
        return jax.vmap(target.log_p)(Z[:, None]).sum()

    assert jax.grad(slope)(0.5) == pytest.approx(np.exp(-Z - 0.5).sum())


def far(y):
    kelvin = numpyro.sample("kelvin", dist.Normal(300, 10))
    vague = numpyro.sample("vague", dist.Normal(1e4, 1e3))
    numpyro.sample("y", dist.Normal(kelvin, jnp.sqrt(kelvin - 200) * jnp.sqrt(9 - vague)), obs=y)


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_start_is_found_with_one_site_near_its_prior_and_another_near_zero(transform):
    position = transform(lambda y: mdq.from_numpyro(far, (y,)).position)(np.ones(3))
    assert position["kelvin"] > 200 and position["vague"] < 9


def test_a_solver_that_gives_up_at_zero_does_not_end_the_import():
    def fussy(x):
        if x < 50:
            raise RuntimeError("too many steps")
        return x

    def model():
        x = numpyro.sample("x", dist.Normal(100.0))
        numpyro.factor("solved", on_host(fussy, jax.lax.stop_gradient(x)))

    assert mdq.from_numpyro(model).position["x"] > 50


def counts(y, rate):
    numpyro.sample("y", dist.Poisson(numpyro.sample("mean", dist.Gamma(2.0, rate))), obs=y)


def distance(y, rate):
    return mdq.ksd({"mean": np.exp(Z)}, mdq.from_numpyro(counts, (y, rate)))


def by_hand(y, rate):
    return mdq.ksd(Z, scores=2 + y.sum() - (rate + len(y)) * np.exp(Z))


Y = np.array([[3.0, 5, 6], [0, 1, 9]])


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.grad(f, 1)(Y[0], 1.5),
        lambda f: jax.jit(jax.vmap(jax.value_and_grad(f, 1), (0, None)))(Y, 1.5),
        pytest.param(lambda f: jax.vmap(f, (0, None))(Y, 1.5), marks=pytest.mark.slow),
    ],
    ids=["grad", "jit of vmap", "vmap"],
)
def test_arguments_may_be_traced(transform):
    np.testing.assert_allclose(transform(distance), transform(by_hand))


@pytest.mark.slow
def test_under_jit_bad_data_give_a_start_of_nan():
    start = jax.jit(lambda y: mdq.from_numpyro(counts, (y, 1.0)).position["mean"])
    assert start(Y[0]) == 1 and np.isnan(start(Y[0] * np.nan))


@pytest.mark.slow
def test_masked_data_may_be_traced_but_their_mask_may_not():
    def model(y, seen):
        with numpyro.plate("rows", 3):
            numpyro.sample("y", dist.Normal(), obs=y, obs_mask=seen)

    def completed(y, seen=np.array([True, False, True])):  # noqa: B008
        return mdq.from_numpyro(model, (y, seen)).space.decode(np.array([[7.0]]))["y"]

    np.testing.assert_array_equal(jax.jit(completed)(Y[0]), [[3, 7, 6]])
    with pytest.raises(TypeError, match="obs_mask"):
        jax.jit(completed)(Y[0], Y[0] != 5)


def test_bounds_may_be_traced():
    def measure(high):
        return mdq.ksd(Z + 2, mdq.Density(lambda x: 0 * x, 1.0, bounds=(0, high)))

    share = (Z + 2) / 4
    found = jax.jit(jax.vmap(measure))(np.array([4.0, 2.0, -1.0]))
    assert found[0] == pytest.approx(mdq.ksd(logit(share), scores=1 - 2 * share))
    assert np.isnan(found[1:]).all()
