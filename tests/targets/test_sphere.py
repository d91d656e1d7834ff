import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import mdq
from mdq import kernels

GLOBE = mdq.Sphere(3)
POLE = np.array([0.6, 0.0, 0.8])
FISHER = mdq.Sphere(3, lambda x: 6 * jnp.sum(x * POLE))
FISHER_MEAN = (1 / np.tanh(6) - 1 / 6) * POLE


def directions(n, d=3):
    return stats.uniform_direction(d).rvs(n, random_state=0)


def grid():
    """Gauss's rule in height times the trapezoid rule in longitude."""
    height, weights = np.polynomial.legendre.leggauss(24)
    height, angle = np.meshgrid(height, np.arange(48) * np.pi / 24)
    radius = np.sqrt(1 - height**2)
    x = np.stack([radius * np.cos(angle), radius * np.sin(angle), height], -1).reshape(-1, 3)
    return x, np.tile(weights, 48) / 96


def test_twelve_points_are_the_icosahedron(tolerance):
    result = mdq.quantise(GLOBE, 12, kernel=kernels.Energy())
    x = np.asarray(result.points, float)
    assert float(result.discrepancy) ** 2 == pytest.approx(
        0.019681733, abs=max(1e-9, tolerance / 100)
    )
    cosines = np.sort(x @ x.T, axis=1)
    expected = np.repeat([-1, -(5**-0.5), 5**-0.5, 1], [1, 5, 5, 1])
    assert abs(cosines - expected).max() < 0.01


def test_points_give_the_mean_of_a_von_mises_fisher_law():
    result = mdq.quantise(FISHER, 100)
    assert np.linalg.norm(np.mean(result.points, axis=0) - FISHER_MEAN) < 0.005
    np.testing.assert_allclose(np.linalg.norm(result.points, axis=1), 1, atol=1e-12)
    again = mdq.ksd(result.points, FISHER, kernel=result.kernel)
    assert again == pytest.approx(float(result.discrepancy), rel=1e-6)


@pytest.mark.slow
def test_thinning_and_reweighting_correct_uniform_draws():
    x = directions(1000)
    picks = mdq.thin(x, 100, FISHER)
    np.testing.assert_array_equal(picks.points, x[picks.indices])
    assert np.linalg.norm(np.mean(picks.points, axis=0) - FISHER_MEAN) < 0.02
    assert np.linalg.norm(mdq.reweight(x[:100], FISHER).weights @ x[:100] - FISHER_MEAN) < 0.01
    assert np.linalg.norm(np.mean(mdq.thin(x, 100, GLOBE).points, axis=0)) < 0.01
    assert np.linalg.norm(mdq.reweight(x[:100], GLOBE).weights @ x[:100]) < 0.01


@pytest.mark.parametrize("d", [2, 3, 50])
@pytest.mark.parametrize(
    ("kernel", "profile"),
    [
        (kernels.Energy(), lambda r: -r),
        (kernels.Gaussian(0.01), lambda r: np.exp(-(r**2) / 2e-4)),
        (kernels.Polynomial(2), lambda r: (2 - r**2 / 2) ** 2),
    ],
)
def test_the_uniform_mean_agrees_with_quadrature(d, kernel, profile):
    def integrand(angle):
        return profile(2 * np.sin(angle / 2)) * np.sin(angle) ** (d - 2)

    mean = integrate.quad(integrand, 0, np.pi, points=[0.01, 0.1])[0] / special.beta(
        0.5, (d - 1) / 2
    )
    found = mdq.mmd(directions(1, d).reshape(1, d), mdq.Sphere(d), kernel=kernel, squared=True)
    assert found == pytest.approx(profile(0.0) - mean, abs=1e-11)


def test_a_wendland_mean_stops_at_its_radius():
    found = mdq.mmd([POLE], GLOBE, kernel=kernels.Wendland(0.7), squared=True)
    assert found == pytest.approx(1 - 0.7**2 / 24, abs=1e-12)  # ∫ (1 − r/ℓ)² r/2 dr


@pytest.mark.parametrize("kernel", [kernels.IMQ(1.0), kernels.Gaussian([1.0, 2.0, 0.8])])
def test_the_stein_kernel_has_mean_zero(kernel):
    x, weights = grid()
    weights = weights * np.exp(6 * x @ POLE)
    assert mdq.ksd(x, FISHER, kernel=kernel, weights=weights / weights.sum()) < 1e-6


def test_the_stein_kernel_on_a_circle_is_that_of_the_angle():
    angles, weights = np.array([0.3, 0.3, 2.0, -1.0]), np.array([0.1, 0.2, 0.3, 0.4])
    gap, s = angles[:, None] - angles, -2 * np.sin(angles)
    # The base kernel of the angle is the Gaussian times the cosine between the two tangents.
    cos, sin = np.cos(gap), np.sin(gap)
    slope, bend = -sin * (1 + cos), sin**2 * (1 + cos) - cos - np.cos(2 * gap)
    k0 = np.exp(cos - 1) * (cos * np.outer(s, s) - slope * (s[:, None] - s) - bend)
    x, circle = np.c_[np.cos(angles), np.sin(angles)], mdq.Sphere(2, lambda x: 2 * x[0])
    for lengthscale in (1.0, [1.0, 1.0]):
        found = mdq.ksd(x, circle, kernel=kernels.Gaussian(lengthscale), weights=weights)
        assert found**2 == pytest.approx(weights @ k0 @ weights)


@pytest.mark.slow
def test_far_modes_get_their_shares_or_a_warning():
    axial = mdq.Sphere(3, lambda x: 40 * x[2] ** 2 + np.log(3) / 2 * x[2])
    assert np.mean(mdq.quantise(axial, 100).points[:, 2] > 0) == pytest.approx(0.75, abs=0.04)
    picks = mdq.thin(directions(1000), 100, axial)
    assert np.mean(picks.points[:, 2] > 0) == pytest.approx(0.75, abs=0.04)
    north = stats.vonmises_fisher([0, 0, 1], 80).rvs(100, random_state=0)
    with pytest.warns(mdq.AccuracyWarning, match="shares of separate modes"):
        mdq.reweight(north * [1, 1, -1], axial, constraint="simplex")


@pytest.mark.slow
def test_greedy_stays_on_the_sphere():
    x = np.asarray(mdq.greedy(FISHER, 30).points)
    np.testing.assert_allclose(np.linalg.norm(x, axis=1), 1, atol=1e-12)
    assert np.linalg.norm(x.mean(axis=0) - FISHER_MEAN) < 0.03


def test_bad_input_is_refused():
    x = directions(5)
    long = x * np.array([1, 1, 1, 1.001, 1])[:, None]
    for call in (
        lambda: mdq.mmd(long, GLOBE),
        lambda: mdq.ksd(long, FISHER),
        lambda: mdq.thin(long, 2, GLOBE),
        lambda: mdq.reweight(long, FISHER),
        lambda: mdq.quantise(GLOBE, init=long),
    ):
        with pytest.raises(ValueError, match=r"unit length, but row 3 has length 1\.001"):
            call()
    assert np.isnan(jax.jit(lambda x: mdq.mmd(x, GLOBE))(long))
    with pytest.raises(ValueError, match="at least 2"):
        mdq.Sphere(1)
    with pytest.raises(ValueError, match="has 2 coordinates"):
        mdq.mmd([[1, 0]], GLOBE)
    with pytest.raises(ValueError, match="no closed form"):
        mdq.mmd(x, GLOBE, kernel=kernels.Gaussian([1, 2, 3]))
    with pytest.raises(ValueError, match="Whitened"):
        mdq.ksd(x, FISHER, kernel=kernels.Whitened(kernels.IMQ(1.0), 0, 2))
    with pytest.raises(ValueError, match="finite and smooth on the whole sphere"):
        mdq.quantise(mdq.Sphere(3, lambda x: jnp.log(x[0])), 5)
    with pytest.raises(TypeError, match="with ksd"):
        mdq.mmd(x, FISHER)
    with pytest.raises(TypeError, match="svgd does not work on a Sphere"):
        mdq.svgd(FISHER, 5)
    with pytest.raises(TypeError, match="estimate does not work on a Sphere"):
        mdq.estimate(x, x, FISHER)
    with pytest.raises(TypeError, match="of type Sphere"):
        mdq.Mixture([GLOBE, GLOBE])
