import jax.numpy as jnp
import numpy as np
import pytest

import mdq
from mdq._sampling.model import Sampler
from mdq._sampling.variational import mean_field
from mdq.core._arguments import as_key


def fit(log_p, position):
    sampler = Sampler(mdq.Density(log_p, np.zeros(3)), as_key(0))
    noise = sampler.noise(0, 0, np.zeros((32, 3)))
    end = mean_field(sampler, position, np.full(3, 0.01), noise, np.asarray(400), np.True_)
    assert end.settled
    return end.best


def test_normal_is_found_from_afar_on_scales_over_twelve_decades():
    sd = np.array([1e-6, 1, 1e6])
    best = fit(lambda x: -jnp.sum((x / sd - 500) ** 2) / 2, np.zeros(3))
    np.testing.assert_allclose([best.centre / sd - 499, best.widths / sd], 1, atol=0.003)


def funnel(x):
    return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2 - x[0]


@pytest.mark.parametrize("start", [-25.0, 0.0, 25.0])
def test_funnels_middle_is_found_from_its_neck_and_from_its_mouth(start):
    """The peak is at −9. With the other widths at their best, the bound is the prior's."""
    assert abs(fit(funnel, np.array([start, 0, 0])).centre[0]) < 0.05
