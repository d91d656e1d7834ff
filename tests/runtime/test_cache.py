"""A call uses a user's function as it is now, and compiled code holds none of its data."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import mdq
from mdq import kernels
from mdq._runtime import compiling
from mdq._runtime.compiling import compiled
from tests.reference import compilations, draws, imq_stein, standard


def shifted(data, x):
    return -((x - data.mean()) ** 2).sum() / 2


class Holder:
    def __init__(self, data):
        self.data = data

    def __call__(self, x):
        return shifted(self.data, x)

    def log_p(self, x):
        return self(x)


FORMS = {
    "closure": lambda data: lambda x: shifted(data, x),
    "partial": lambda data: functools.partial(shifted, data),
    "object": Holder,
    "method": lambda data: Holder(data).log_p,
    "argument": lambda data: Partial(Holder.log_p, Holder(data)),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_log_density_is_compiled_once_and_frees_its_data_when_discarded(form):
    data, x = np.ones(1000), draws(13, 2)
    log_p, watch = form(data), weakref.ref(data)
    mdq.ksd(x, log_p)
    with compilations() as again:
        mdq.ksd(x + 1, log_p)
    del data, log_p
    gc.collect()
    assert not again and watch() is None


def test_a_method_that_is_looked_up_again_is_not_compiled_again():
    holder, x = Holder(np.ones(3)), draws(13, 2)
    mdq.ksd(x, holder.log_p)
    with compilations() as again:
        mdq.ksd(x, holder.log_p)
    assert not again


def test_a_derivative_may_be_traced_after_the_log_density_is_discarded():
    x = draws(5, 2)
    measure = jax.jit(lambda x: mdq.ksd(x, lambda z: -z @ z / 2))
    measure(x)
    gc.collect()
    np.testing.assert_allclose(jax.grad(measure)(x), jax.grad(lambda x: mdq.ksd(x, scores=-x))(x))


def test_a_new_function_with_new_data_gives_its_own_answer_and_compiles_nothing():
    x = draws(13, 2)
    for centre in (0.0, 1.5):
        with compilations() as again:
            data = np.full(4, centre)
            found = mdq.ksd(x, lambda z, data=data: shifted(data, z), squared=True)
        assert found == pytest.approx(imq_stein(x, centre - x).mean())
    assert not again


SETTINGS = {"gain": 1.0}


def product(x, y):
    return SETTINGS["gain"] * jnp.sum(x * y)


class Product(kernels.Kernel):
    def __call__(self, x, y):
        return product(x, y)


class WithTile(Product):
    def tile(self, a, b):
        return SETTINGS["gain"] * a @ b.T


@pytest.mark.parametrize(
    "kernel",
    [
        product,
        Product(),
        WithTile(),
        1.0 * kernels.Radial(lambda t: -SETTINGS["gain"] * t / 2, 1.0),
    ],
    ids=["function", "subclass", "tile", "profile"],
)
def test_a_kernel_reads_its_variables_as_they_are_now(kernel, monkeypatch):
    x = draws(13, 2)
    for gain in (1.0, 3.0):
        monkeypatch.setitem(SETTINGS, "gain", gain)
        assert mdq.mmd(x, x + 1, kernel=kernel, squared=True) == pytest.approx(2 * gain)


def test_a_closed_form_that_is_registered_again_replaces_the_old_one():
    def kernel(x, y):
        return jnp.sum(x * y)

    for total in (1.0, 5.0):
        mdq.register_embedding(
            kernel, mdq.Normal, mean=lambda k, p, x: 0.0, total=lambda k, p, c=total: c
        )
        assert mdq.mmd([0.0], mdq.Normal(0, 1), kernel=kernel, squared=True) == total


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_a_custom_derivative_is_compiled_again_only_if_it_has_changed(mode):
    def log_p(gain):
        if mode == "forward":
            f = jax.custom_jvp(lambda x: x.sum())
            f.defjvps(lambda tangent, _, x: -gain * x @ tangent)
        else:
            f = jax.custom_vjp(lambda x: x.sum())
            f.defvjp(lambda x: (x.sum(), x), lambda x, g: (-gain * g * x,))
        return f

    x = draws(13, 2)
    for gain in (1.0, 2.0, 2.0):
        with compilations() as again:
            found = mdq.ksd(x, log_p(gain), squared=True)
        assert found == pytest.approx(imq_stein(x, -gain * x).mean())
    assert not again


def test_a_sweep_over_n_compiles_for_few_sizes():
    x = draws(64, 2)
    for n in (50, 64, 33, 41):
        with compilations() as again:
            found = mdq.ksd(x[:n], standard, squared=True)
            mdq.mmd(x[:n], mdq.Normal([0, 0], 1.0))
            mdq.reweight(x[:n], standard)
        assert found == pytest.approx(imq_stein(x[:n], -x[:n]).mean())
        assert n == 50 or not again


@pytest.mark.slow
def test_a_program_that_leaves_the_cache_is_freed():
    def count():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    compiled(lambda x: x + 1)(np.zeros(3))
    held = count()
    compiling._program.cache_clear()
    assert count() < held


def test_verbs_work_under_strict_promotion():
    x = draws(30, 2)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        strict = mdq.reweight(x, standard), mdq.thin(x, 5)
    np.testing.assert_array_equal(strict[0].weights, mdq.reweight(x, standard).weights)
    np.testing.assert_array_equal(strict[1].indices, mdq.thin(x, 5).indices)


def test_an_edited_derivative_rule_counts_in_a_kernel_with_a_tile_of_its_own():
    gain = [1.0]

    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda primals, tangents: (same(*primals), gain[0] * tangents[0]))

    class Linear(mdq.kernels.Kernel):
        def __call__(self, x, y):
            return same(x) @ same(y)

        def tile(self, a, b):
            return same(a) @ same(b).T

    for gain[0] in (1.0, 3.0):  # At zero, k₀ is ∇x·∇y k.
        found = mdq.ksd(np.zeros((1, 2)), standard, kernel=Linear(), squared=True)
        assert found == pytest.approx(2 * gain[0] ** 2)


def test_a_profile_that_has_gained_a_kink_keeps_a_finite_gradient():
    power = [1.0]
    kernel, x = mdq.kernels.Radial(lambda t: jnp.exp(-(t ** power[0])), 1.0), draws(5, 2)
    power[0] = 0.5
    slopes = [
        jax.grad(lambda x, k=k: mdq.mmd(x, draws(6, 2, seed=1), kernel=k))(x)
        for k in (kernel, mdq.kernels.Matern(1.0, 0.5))
    ]
    np.testing.assert_allclose(*slopes, rtol=1e-6)
