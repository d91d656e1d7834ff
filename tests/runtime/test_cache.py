"""Compiled programs are kept while the user's functions live, and no longer."""

import functools
import gc
import weakref

import jax
import numpy as np
import pytest
from jax.tree_util import Partial

import mdq
from mdq._runtime.compiling import compiled
from tests.reference import compilations, draws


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


def test_a_function_that_is_returned_is_the_same_one_and_is_not_kept():
    identity, f = compiled(lambda *arguments: arguments), FORMS["closure"](np.ones(3))
    assert identity(Partial(f), f, np.ones(1))[0].func is f
    watch = weakref.ref(f)
    del f
    gc.collect()
    assert watch() is None


def test_a_derivative_may_be_traced_after_the_log_density_is_discarded():
    x = draws(5, 2)
    measure = jax.jit(lambda x: mdq.ksd(x, lambda z: -z @ z / 2))
    measure(x)
    gc.collect()
    np.testing.assert_allclose(jax.grad(measure)(x), jax.grad(lambda x: mdq.ksd(x, scores=-x))(x))
