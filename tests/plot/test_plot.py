import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mdq
from mdq import cube, kernels, plot

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
plt = pytest.importorskip("matplotlib.pyplot")

X = np.random.default_rng(0).normal(size=(12, 2))
U = np.random.default_rng(0).uniform(size=(12, 2))
MASSES = np.array([0.25, 0.5, 0.75, 0.9, 0.99])
NORMAL = mdq.Normal([0, 0], 1.0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def standard(x):
    return -jnp.sum(x**2) / 2


def markers(ax):
    return [c for c in ax.collections if isinstance(c, matplotlib.collections.PathCollection)]


def bands(ax):
    (found,) = (c for c in ax.collections if isinstance(c, matplotlib.contour.ContourSet))
    return found.get_paths()


def shares_inside(ax, draws):
    """The share of draws within each contour; a band's holes are rings of its own."""

    def inside(path):
        rings = [matplotlib.path.Path(ring).contains_points(draws) for ring in path.to_polygons()]
        return np.mean(sum(rings, np.zeros(len(draws))) % 2)

    return np.cumsum([inside(path) for path in bands(ax)])


def point_set(points, weights, history=(1.0,)):
    return mdq.PointSet(points, np.array(weights), np.array(0.1), None, np.array(history), True)


def test_area_follows_weight_and_negative_weights_are_marked():
    _, ax = plt.subplots()
    assert plot.points(point_set(X[:4], [0.9, 0.3, -0.2, 0.0]), ax=ax) is ax
    plus, minus = markers(ax)
    np.testing.assert_array_equal(plus.get_offsets(), X[:2])
    np.testing.assert_array_equal(minus.get_offsets(), X[2:3])
    areas = np.r_[plus.get_sizes(), minus.get_sizes()]
    np.testing.assert_allclose(areas / areas[0], [1, 1 / 3, 2 / 9])
    assert not len(minus.get_facecolor())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["negative weight"]


def test_equal_points_share_one_marker():
    (dots,) = markers(plot.points(X[[0, 1, 0]], s=10, c="green", lw=2))
    np.testing.assert_allclose(dots.get_sizes(), [20, 10])
    assert matplotlib.colors.same_color(dots.get_facecolor(), "green")


@pytest.mark.parametrize(
    ("points", "target"),
    [(X, NORMAL), (X, standard), (X / 100 + 9, standard), (X * 1e3, standard), (X[:1], standard)],
    ids=["normal", "bare", "far", "wide", "one"],
)
def test_contours_hold_their_shares_wherever_the_points_are(points, target):
    ax = plot.points(points, target)
    radii = [np.linalg.norm(path.vertices, axis=1).max() for path in bands(ax)]
    np.testing.assert_allclose(radii, stats.chi(2).ppf(MASSES), rtol=0.02)
    assert ax.viewLim.contains(*points[0]) and ax.viewLim.contains(0, -3)


def test_contours_of_a_bounded_pytree_are_in_the_users_coordinates(tolerance):
    target = mdq.Density(
        lambda p: 2 * jnp.log(p["a"]) - p["a"] + jnp.log(p["b"]) + 3 * jnp.log1p(-p["b"]),
        {"a": 1.0, "b": 0.5},
        bounds=(0, {"a": np.inf, "b": 1}),
    )
    ax = plot.points({"a": U[:, 0], "b": U[:, 1]}, target, coordinates=["b", "a"])
    rng = np.random.default_rng(0)
    draws = np.c_[rng.beta(2, 4, 10_000), rng.gamma(3, size=10_000)]
    np.testing.assert_allclose(shares_inside(ax, draws), MASSES, atol=0.02)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")


def test_an_imported_model_is_drawn_in_its_latent_sites():
    numpyro = pytest.importorskip("numpyro")

    def model():
        b = numpyro.sample("b", numpyro.distributions.Gamma(3.0, 1.0))
        numpyro.deterministic("a", 2 * b)

    points, target = {"a": 2 * U[:, 0], "b": U[:, 0]}, mdq.from_numpyro(model)
    ax = plot.points(points, target)
    at, p = ax.lines[0].get_data()
    assert ax.get_xlabel() == "b"
    np.testing.assert_allclose(p, stats.gamma(3).pdf(at), atol=2e-3)
    with pytest.raises(ValueError, match=r"no contours in \['a'\]"):
        plot.points(points, target, coordinates="a")


def test_a_mixture_is_drawn_by_its_marginal():
    rng = np.random.default_rng(0)
    parts = [rng.normal([0, 9, 0], [1, 1, 2], (5000, 3)), rng.normal(6, 1, (15_000, 3))]
    target = mdq.Mixture([mdq.Normal([0, 9, 0], [1, 1, 4]), mdq.Empirical(parts[1])], [1, 3])
    ax = plot.points(np.zeros((1, 3)), target, coordinates=[2, 0])
    np.testing.assert_allclose(shares_inside(ax, np.vstack(parts)[:, [2, 0]]), MASSES, atol=0.02)


@pytest.mark.parametrize(
    "target",
    [mdq.Uniform([0, 0], [1, 2]), mdq.Density(lambda x: 0.0, U[0], bounds=(0, np.array([1, 2])))],
)
def test_a_flat_target_is_one_shade(target):
    core = bands(plot.points(U, target))[0]
    assert len(core.to_polygons()) == 1
    np.testing.assert_allclose(core.get_extents().extents, [0, 0, 1, 2], atol=0.02)


def test_limits_on_the_axes_reveal_a_far_mode():
    ax = plt.axes(xlim=(-5, 35))
    plot.points(X, lambda x: jnp.logaddexp(standard(x), standard(x - jnp.array([30, 0]))), ax=ax)
    assert len(bands(ax)[0].to_polygons()) == 2
    assert ax.get_xlim() == (-5, 35)


def test_pairs_go_by_name_and_weigh_their_histograms():
    points = {"mu": X[:, 0], "theta": U, "unwanted": X}
    weights = np.arange(12) / 66
    axes = plot.pairs(points, points, weights=weights, coordinates=["theta", "mu"])
    assert [ax.get_xlabel() for ax in axes[-1]] == ["theta[0]", "theta[1]", "mu"]
    assert [ax.get_visible() for ax in axes[0]] == [True, False, False]
    np.testing.assert_array_equal(markers(axes[2, 1])[0].get_offsets(), np.c_[U[:, 1], X[:, 0]][1:])
    heights, edges, _ = axes[2, 2].patches[0].get_data()
    np.testing.assert_allclose(
        heights, np.histogram(X[:, 0], edges, density=True, weights=weights)[0]
    )
    assert plot.pairs(points, coordinates=["theta", "mu"], axes=axes) is axes
    assert len(markers(axes[1, 0])) == 2


def test_the_diagonal_of_a_density_is_its_marginal():
    axes = plot.pairs(X, lambda x: standard(x / jnp.array([1, 3])))
    for ax, sd in zip(axes.diagonal(), (1, 3), strict=True):
        at, p = ax.lines[0].get_data()
        np.testing.assert_allclose(p, stats.norm(0, sd).pdf(at), rtol=0.01)


def test_contours_of_draws_keep_within_their_support():
    draws = np.random.default_rng(0).dirichlet([1, 1, 3], 5000)[:, :2]
    axes = plot.pairs(draws[:100], draws)
    corners = np.vstack([path.vertices for path in bands(axes[1, 0])])
    assert corners.min() >= 0 and corners.sum(axis=1).max() <= 1
    np.testing.assert_allclose(shares_inside(axes[1, 0], draws), MASSES, atol=0.04)
    at, p = axes[0, 0].lines[0].get_data()
    assert at.min() >= 0
    np.testing.assert_allclose(p, stats.beta(1, 4).pdf(at), atol=0.35)  # Its peak is 4, at 0.


def test_pairs_have_one_key_and_dots_as_large_as_any():
    axes = plot.pairs(X, NORMAL, label="first")
    plot.pairs(U, label="second", color="red", axes=axes)
    shares = [f"{share}% of the target" for share in (25, 50, 75, 90, 99)]
    assert [t.get_text() for t in axes[0, 0].get_legend().get_texts()] == [
        "first",
        "second",
        *shares,
    ]
    assert markers(axes[1, 0])[0].get_sizes()[0] == markers(plot.points(X))[0].get_sizes()[0]


@pytest.mark.slow
def test_pairs_sample_a_density_of_five_coordinates():
    rng = np.random.default_rng(0)
    target = mdq.Density(lambda x: jnp.sum(2 * jnp.log(x) - x), np.ones(5), bounds=(0, np.inf))
    axes = plot.pairs(rng.uniform(1, 2, (12, 5)), target, coordinates=[4, 1])
    draws = rng.gamma(3, size=(10_000, 2))
    np.testing.assert_allclose(shares_inside(axes[1, 0], draws), MASSES, atol=0.06)
    assert min(path.vertices.min() for path in bands(axes[1, 0])) > 0


@pytest.mark.slow
def test_pairs_warn_of_a_density_that_is_hard_to_sample():
    cut = mdq.Density(lambda x: jnp.where(x[0] > 0, -x @ x / 2, -jnp.inf), np.ones(3))
    with pytest.warns(mdq.AccuracyWarning, match="hard to sample"):
        plot.pairs(np.random.default_rng(0).uniform(1, 2, (12, 3)), cut)


@pytest.mark.parametrize("draw", [plot.points, plot.pairs])
def test_a_refusal_leaves_no_figure(draw):
    with pytest.raises(ValueError, match="not finite anywhere"):
        draw(X, lambda x: jnp.nan)
    assert not plt.get_fignums()


def test_a_table_is_drawn_by_its_names_and_weights():
    frame = pytest.importorskip("pandas").DataFrame({"a": X[:, 0], "b": 100 + X[:, 1]})
    turned = frame[["b", "a"]].assign(**{".weight": np.arange(1, 13) / 78})
    for points in (turned, mdq.thin(frame[["b", "a"]], 3)):
        ax = plot.points(points, frame)
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")
        assert bands(ax)[0].get_extents().x0 > 90
    sizes = markers(plot.points(turned))[0].get_sizes()
    np.testing.assert_allclose(sizes / sizes[0], np.arange(1, 13))


def test_labelled_entries_may_still_be_chosen_by_place():
    xarray = pytest.importorskip("xarray")
    draws = xarray.Dataset({"theta": (("draw", "side"), X)}, {"side": ["left", "right"]})
    ax = plot.points(draws, draws, coordinates=["theta[1]", "theta[left]"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("theta[right]", "theta[left]")


def test_a_globe_is_an_equal_area_map_around_the_points():
    pole = np.array([0.6, 0.0, -0.8])
    x = np.array([pole, [0, 1, 0], [0, -1, 0], [0.8, 0, 0.6], [-0.8, 0, -0.6]])
    target = mdq.Sphere(3, lambda x: 6 * x @ pole)
    ax = plot.points(x, target)
    plot.points(-x[:1], target, ax=ax)
    radii = [np.linalg.norm(dots.get_offsets(), axis=1) for dots in markers(ax)]
    np.testing.assert_allclose(np.concatenate(radii), np.sqrt([0, 2, 2, 2, 2, 4]), atol=1e-9)
    # By hand: under von Mises–Fisher, the squared chord from the pole is exponential at rate κ/2.
    found = [np.linalg.norm(path.vertices, axis=1).max() for path in ax.collections[0].get_paths()]
    np.testing.assert_allclose(found, np.sqrt(-np.log1p(-MASSES) / 3), rtol=0.02)


def test_a_circle_wears_its_density_as_a_band():
    x = X / np.linalg.norm(X, axis=1, keepdims=True)
    ax = plot.points(x, mdq.Sphere(2, lambda x: 2 * x[0]))
    np.testing.assert_array_equal(markers(ax)[0].get_offsets(), x)
    radii = np.hypot(*ax.lines[0].get_data())
    np.testing.assert_allclose(radii - 1, np.exp(2 * ax.lines[0].get_xdata() / radii - 2) / 2)
    with pytest.raises(ValueError, match="unit length"):
        plot.points(X, mdq.Sphere(2))


def test_each_coordinate_of_the_globe_is_uniform():
    for ax in plot.pairs(np.eye(3), mdq.Sphere(3), coordinates=[0, 2]).diagonal():
        np.testing.assert_allclose(ax.lines[0].get_ydata(), 0.5, atol=0.07)  # Archimedes.


def test_names_stay_text():
    axes = plot.pairs({r"$\nonsense{$": X[:, 0], "a_b^$c$": X[:, 1]})
    axes[0, 0].figure.canvas.draw()
    assert axes[1, 0].get_xlabel() == r"$\nonsense{$"
    assert not axes[1, 0].yaxis.label.get_parse_math()


def test_convergence_draws_the_history():
    ax = plot.convergence(point_set(X[:1], [1.0], [4.0, 2.0, 1.0]), label="first")
    plot.convergence([3.0, 0.0], steps=[0, 50], ax=ax)
    assert [line.get_xydata().tolist() for line in ax.lines] == [
        [[0, 4], [1, 2], [2, 1]],
        [[0, 3], [50, 0]],
    ]
    assert ax.get_yscale() == "log"


def test_rate_fits_the_slope():
    n = np.array([10, 100, 1000])
    ax = plot.rate(n, 3 * n**-1.5, label="mine", ms=2)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["mine, slope −1.50"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 3 * n[[0, -1]] ** -1.5)


def test_local_discrepancy_shows_each_box_and_the_worst():
    weights = np.arange(-1, 11) / 54
    ax = plot.local_discrepancy(U, weights=weights)
    box, (outline,), (image,) = cube.worst_box(U, weights=weights), ax.patches, ax.images
    np.testing.assert_allclose(outline.get_bbox().extents, [0, 0, *box.corner])
    assert image.get_clim() == (-abs(box.value), abs(box.value))
    side = len(image.get_array())
    expected = cube.local_discrepancy(U, [0.75, 0.5], weights=weights)
    assert image.get_array()[side // 2 - 1, 3 * side // 4 - 1] == pytest.approx(expected)


def test_local_discrepancy_on_a_line_peaks_at_the_ks_statistic():
    ax = plot.local_discrepancy(U[:, 0])
    expected = stats.kstest(U[:, 0], "uniform").statistic
    assert abs(ax.lines[0].get_ydata()).max() == pytest.approx(expected)


def test_a_descents_frames_are_the_methods_own_results(tmp_path):
    results, kernel = [], kernels.Gaussian(1.0)

    def method(*args, **kwargs):
        results.append(mdq.quantise(*args, **kwargs))
        return results[-1]

    ax, seen = plt.figure(figsize=(2, 2)).gca(), []
    film = plot.descent(NORMAL, X + 2, method=method, kernel=kernel, frames=3, ax=ax)

    def look(*_):
        (dots,) = markers(ax)
        seen.append((dots.get_offsets(), float(ax.get_title().split()[-1])))

    film.save(tmp_path / "film.gif", writer="pillow", progress_callback=look)
    for (xy, value), points in zip(seen, [X + 2, *(r.points for r in results)], strict=True):
        np.testing.assert_array_equal(xy, points)
        assert value == pytest.approx(float(mdq.mmd(points, NORMAL, kernel=kernel)), rel=0.01)
        assert all(ax.viewLim.contains(*point) for point in xy)
    assert seen[0][1] > seen[1][1] > seen[2][1]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: plot.points(X, coordinates=["mu"]), ValueError, r"'mu'.* only 'x\[0\]', 'x\[1\]'"),
        (lambda: plot.points(X, coordinates=[0, 0]), ValueError, "coordinates must name 1 to 2"),
        (lambda: plot.points(X, weights=[1.0]), ValueError, "weights has shape"),
        (lambda: plot.points(X, mdq.Normal(0, 1)), ValueError, "points has 2 coordinates"),
        (lambda: plot.points(np.eye(3), standard), ValueError, "pass draws from it"),
        (lambda: plot.points(X, lambda x: jnp.nan), ValueError, "not finite anywhere"),
        (lambda: plot.points([[0, np.nan]]), ValueError, "points must be finite"),
        (lambda: plot.points(X, ax=plt.subplots(2)[1]), TypeError, "ax must be one"),
        (lambda: jax.jit(plot.points)(X), TypeError, "outside jit"),
        (lambda: plot.pairs(X, axes=plt.gca()), ValueError, r"axes has shape \(1, 1\)"),
        (lambda: plot.convergence([1, 2], steps=[1]), ValueError, r"steps must have shape \(2,\)"),
        (lambda: plot.rate([1, 2], [1, 0]), ValueError, "values must be positive"),
        (lambda: plot.rate([2, 2], [1, 1]), ValueError, "two different sizes"),
        (lambda: plot.local_discrepancy(np.eye(3)), ValueError, "points has 3 coordinates"),
        (lambda: plot.local_discrepancy(X), ValueError, "unit cube"),
        (lambda: plot.descent(NORMAL, X, method="svgd"), TypeError, "method must be a function"),
        (lambda: plot.descent(NORMAL, X, frames=1), ValueError, "frames must be at least 2"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_missing_matplotlib_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.points(X)
