"""A refused derivative raises when it is used, and only then."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mdq._runtime.gradients import detach, refuse


def pair(t, quiet=False):
    return t**2, refuse(detach(t) * jnp.ones(2), t, "hold t fixed", quiet=quiet)


MODES = {
    "grad": jax.grad,
    "grad of jit": lambda f: jax.grad(jax.jit(f)),
    "jit of jacfwd": lambda f: jax.jit(jax.jacfwd(f)),
    "jacfwd of jit": lambda f: jax.jacfwd(jax.jit(f)),
    "grad of map": lambda f: jax.grad(lambda t: jax.lax.map(f, t[None])[0]),
}


@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
def test_only_the_part_that_is_used_is_refused(mode):
    assert mode(lambda t: pair(t)[0])(jnp.array(3.0)) == 6
    with pytest.raises(TypeError, match="hold t fixed"):
        mode(lambda t: pair(t)[1].sum())(jnp.array(3.0))


def test_an_eager_jvp_raises_or_if_quiet_gives_nan():
    with pytest.raises(TypeError, match="hold t fixed"):
        jax.jvp(pair, (3.0,), (1.0,))
    right, refused = jax.jvp(lambda t: pair(t, quiet=True), (3.0,), (1.0,))[1]
    assert right == 6 and np.isnan(refused).all()


def test_a_detached_value_is_a_concrete_array():
    def f(t):
        assert isinstance(detach(t), np.ndarray | jax.Array)
        return float(detach(t)) * t

    assert jax.grad(f)(3.0) == 3
