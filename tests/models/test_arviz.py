"""ArviZ's data object, as points and as a result."""

import numpy as np
import pytest

import mdq

X = np.random.default_rng(0).normal(size=(40, 2))


def test_the_object_and_its_posterior_are_thinned_like_their_arrays(az, data):
    trace = az.from_netcdf(data / "arviz" / "non_centered_eight.nc")
    posterior = trace.posterior
    arrays = {k: v.values.reshape(2000, *v.shape[2:]) for k, v in posterior.data_vars.items()}
    expected = mdq.thin(arrays, 20)
    turned = pytest.importorskip("xarray").Dataset({k: v.T for k, v in posterior.data_vars.items()})
    for points in (trace, posterior, turned):
        result = mdq.thin(points, 20)
        np.testing.assert_array_equal(result.indices, expected.indices)
        np.testing.assert_array_equal(result.points["theta"], arrays["theta"][result.indices])


def test_a_result_becomes_one_chain_with_labels(az):
    result = mdq.thin({"a": X[:, 0], "b": X}, 5)
    trace = mdq.to_arviz(result, coords={"side": ["left", "right"]}, dims={"b": ["side"]})
    right = trace.posterior["b"].sel(chain=0, side="right")
    np.testing.assert_array_equal(right, X[result.indices, 1])
    assert list(az.summary(trace, kind="stats").index) == ["a", "b[left]", "b[right]"]


@pytest.mark.usefixtures("az")
def test_unequal_weights_are_kept_with_a_warning():
    result = mdq.reweight(X, scores=-X)
    with pytest.warns(mdq.AccuracyWarning, match="weights are unequal"):
        trace = mdq.to_arviz(result)
    np.testing.assert_array_equal(trace.sample_stats["weight"][0], result.weights)
    np.testing.assert_array_equal(trace.posterior["x"][0], X)


@pytest.mark.usefixtures("az")
def test_what_arviz_cannot_hold_is_refused():
    with pytest.raises(TypeError, match="must be a PointSet"):
        mdq.to_arviz(X)
    with pytest.raises(ValueError, match="'draw', a name that is taken"):
        mdq.to_arviz(mdq.thin({"draw": X[:, 0], "b": X}, 5))
    with pytest.raises(ValueError, match="'a'"):
        mdq.to_arviz(mdq.thin({"a": X[:, 0], "b": X}, 5), dims={"b": ["a"]})


@pytest.mark.usefixtures("az")
def test_a_variable_named_weight_is_apart_from_the_weights():
    result = mdq.thin({"a": X[:, 0], "weight": X}, 5)
    trace = mdq.to_arviz(result, coords={"side": ["left", "right"]}, dims={"weight": ["side"]})
    right = trace.posterior["weight"].sel(chain=0, side="right")
    np.testing.assert_array_equal(right, X[result.indices, 1])
    np.testing.assert_allclose(trace.sample_stats["weight"], np.full((1, 5), 0.2))


@pytest.mark.usefixtures("az")
def test_a_tables_columns_label_the_entries():
    result = mdq.thin(pytest.importorskip("pandas").DataFrame(X, columns=["b", "a"]), 5)
    found = mdq.to_arviz(result).posterior["x"].sel(chain=0, x_dim_0="a")
    np.testing.assert_array_equal(found, X[result.indices, 1])


def test_a_slash_in_a_name_becomes_a_dot_for_arviz_1(az, monkeypatch):
    if az.__version__.startswith("0."):  # Its datasets go into a DataTree, as ArviZ 1's do.
        convert = az.dict_to_dataset
        monkeypatch.setattr(az, "__version__", "1.0.0")
        monkeypatch.setattr(az, "dict_to_dataset", lambda *a, sample_dims, **k: convert(*a, **k))
    result = mdq.thin({"net/a": X[:, 0], "net/b": X}, 5)
    with pytest.warns(mdq.AccuracyWarning, match="'net/b': 'net.b'"):
        trace = mdq.to_arviz(result, coords={"l/r": ["left", "right"]}, dims={"net/b": ["l/r"]})
    right = trace.posterior["net.b"].sel({"chain": 0, "l.r": "right"})
    np.testing.assert_array_equal(right, X[result.indices, 1])
