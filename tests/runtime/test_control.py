import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mdq._runtime.compiling import stage
from mdq._runtime.control import in_batches, loop, when
from mdq.core._arguments import as_key


@stage
def collatz(n, steps):
    n = jnp.where(n % 2, 3 * n + 1, n // 2)
    return n, steps + 1, n > 1


def count(n):
    state = loop(lambda s: s[2], lambda s: collatz(*s[:2]), (n, np.asarray(0), n > 1))
    return when(state[1] > 100, lambda steps: -steps, state[1])


def count_each(n):
    return in_batches(lambda one: count(one[0])[None], n, 1)


@pytest.mark.parametrize(
    "run",
    [
        count_each,
        jax.jit(count_each),
        jax.vmap(count),
        jax.jit(jax.vmap(count)),
    ],
    ids=["eager", "jit", "vmap", "both"],
)
def test_stages_give_one_answer_traced_or_not(run):
    assert run(np.array([1, 6, 27])).tolist() == [0, 8, -111]


def test_eager_call_does_not_trace_a_stage_that_it_does_not_reach():
    assert when(jnp.zeros((), bool), lambda _: 1 // 0, 5) == 5


def test_a_seed_and_its_key_are_one_key():
    keys = 3, jax.random.key(3), jax.random.PRNGKey(3)
    assert {tuple(f(key).tolist()) for key in keys for f in (as_key, jax.jit(as_key))} == {(0, 3)}
    with pytest.raises(TypeError, match="one key"):
        as_key(jax.random.split(keys[1]))
