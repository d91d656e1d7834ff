import jax
import numpy as np
from scipy import signal

from mdq._checking.independence import chain_order, serial_dependence
from tests.reference import draws


def test_interleaved_chains_are_found_and_put_one_after_another():
    noise, find = draws(100, 5, 2), jax.jit(serial_dependence)
    chains = signal.lfilter([1], [1, -0.8], noise, axis=0)
    assert not find(noise.reshape(-1, 2)).found
    found, lag = find(chains.reshape(-1, 2))
    assert found and lag == 5
    order = np.argsort(chain_order(500, int(lag)))
    np.testing.assert_array_equal(chains.reshape(-1, 2)[order], np.vstack(chains.swapaxes(0, 1)))
