"""Tables, labelled arrays and lists of chains are read as they are meant."""

import pickle
from collections import OrderedDict, namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mdq
from mdq import AccuracyWarning, kernels
from mdq._targets.problem import pose

pd, pl, pa, xr = map(pytest.importorskip, ["pandas", "polars", "pyarrow", "xarray"])

N, SD = 120, np.array([1.0, 2.0, 3.0])
X = np.random.default_rng(0).normal(size=(N, 3)) * SD + [0, 5, 0]
SCORES = -(X - [0, 5, 0]) / SD**2
W = np.random.default_rng(1).dirichlet(np.ones(N))
KERNEL = kernels.Gaussian(SD)
FRAME = pd.DataFrame(X, columns=list("abc"))
TURNED = FRAME[list("cab")]
SITES = {"mu": X[:, 0], "theta": X[:, 1:]}


def dense_mmd(x, y=X, w=None):
    w = np.concatenate([np.full(len(x), 1 / len(x)) if w is None else w, -np.ones(len(y)) / len(y)])
    z = np.vstack([x, y]) / SD
    return np.sqrt(w @ np.exp(-((z[:, None] - z) ** 2).sum(axis=-1) / 2) @ w)


def logdensity(point):
    x = jnp.concatenate([point["mu"][None], point["theta"]])
    return -(((x - np.array([0, 5, 0])) / SD) ** 2).sum() / 2


DENSITY = mdq.Density(logdensity, {"mu": 0.0, "theta": np.zeros(2)})


def dataset(x=X, schools=("north", "south"), axis="school"):
    x = x.reshape(2, -1, 3)
    variables = {
        "mu": (("chain", "draw"), x[..., 0]),
        "theta": (("chain", "draw", axis), x[..., 1:]),
    }
    return xr.Dataset(variables, {axis: list(schools)})


def near(value):
    return pytest.approx(float(value), rel=1e-9)


@pytest.fixture(scope="module")
def ksd():
    return near(mdq.ksd(X, scores=SCORES))


TABLES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "arrow": pa.table,
    "batch": pa.record_batch,
    "records": lambda columns: pd.DataFrame(columns).to_records(index=False),
    "dict": dict,
}


def columns(x, order="cab", form="{}"):
    return {form.format(name): x[:, "abc".index(name)] for name in order}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_tables_are_matched_by_name(table, ksd):
    expected = near(dense_mmd(X[:10]))
    assert mdq.mmd(table(columns(X[:10])), FRAME, kernel=KERNEL) == expected
    assert mdq.mmd(FRAME[:10], table(columns(X))) == near(mdq.mmd(X[:10], X))
    assert mdq.ksd(FRAME, scores=table(columns(SCORES))) == ksd
    with pytest.raises(ValueError, match="only the target has 'c', and only points has 'd'"):
        mdq.mmd(table({"a": X[:, 0], "b": X[:, 1], "d": X[:, 2]}), FRAME)


def test_scores_may_add_to_each_name_and_arrays_go_by_position(ksd):
    assert mdq.ksd(FRAME, scores=pd.DataFrame(columns(SCORES, form="grad_{}"))) == ksd
    for unnamed in (
        SCORES,
        pd.DataFrame(SCORES),
        pl.DataFrame(SCORES),
        pd.DataFrame(SCORES)[[0, 1, 2]],
    ):
        assert mdq.ksd(FRAME, scores=unnamed) == ksd
    assert mdq.ksd(pd.DataFrame(X), scores=pd.DataFrame(SCORES)[[2, 0, 1]]) == ksd
    with pytest.raises(ValueError, match="only scores has 'u', 'v', 'w'"):
        mdq.ksd(FRAME, scores=pd.DataFrame(SCORES, columns=list("uvw")))


def test_targets_made_of_series_have_their_names():
    cov, mean = np.cov(X.T), X.mean(axis=0)
    for named, plain in [
        (mdq.Normal(FRAME.mean(), TURNED.cov()), mdq.Normal(mean, cov)),
        (mdq.Uniform(FRAME.min(), TURNED.max()), mdq.Uniform(X.min(axis=0), X.max(axis=0))),
        (
            mdq.Mixture([mdq.Empirical(FRAME), mdq.Normal(TURNED.mean(), TURNED.cov())]),
            mdq.Mixture([mdq.Empirical(X), mdq.Normal(mean, cov)]),
        ),
    ]:
        assert mdq.mmd(TURNED, named) == near(mdq.mmd(X, plain))
    density = mdq.Density(lambda x: logdensity({"mu": x[0], "theta": x[1:]}), FRAME.iloc[0])
    assert mdq.ksd(TURNED, density) == near(mdq.ksd(X, scores=SCORES))


def test_picked_rows_are_the_users_own_and_can_be_matched_again():
    result = mdq.thin(TURNED, 10, FRAME, kernel=KERNEL)
    rows = np.asarray(result.indices)
    np.testing.assert_array_equal(result.points, TURNED.to_numpy()[rows])
    assert result.discrepancy == near(dense_mmd(X[rows]))
    for again in (result, pickle.loads(pickle.dumps(result))):
        assert mdq.mmd(again.points, FRAME, kernel=KERNEL) == near(result.discrepancy)
    expected = TURNED.iloc[rows].reset_index(drop=True).assign(**{".weight": 0.1})
    pd.testing.assert_frame_equal(result.to_frame(), expected)


def test_names_reach_the_result_and_its_table():
    result = mdq.thin(TURNED, 10, kernel=KERNEL)
    assert type(result.points) is np.ndarray
    assert list(result.to_frame()) == ["c", "a", "b", ".weight"]
    assert mdq.mmd(FRAME, result) == near(mdq.mmd(TURNED.to_numpy(), result.points))
    moved = mdq.quantise(FRAME, 10, kernel=KERNEL, init=TURNED[:10], steps=5)
    assert list(moved.to_frame()) == ["a", "b", "c", ".weight"]
    assert moved.discrepancy == near(dense_mmd(moved.to_frame().to_numpy()[:, :3]))
    names = list(mdq.thin(dataset(), 10, kernel=KERNEL).to_frame())
    assert names == ["mu", "theta[north]", "theta[south]", ".weight"]
    assert list(mdq.thin(X, 10, kernel=KERNEL).to_frame())[:2] == ["x[0]", "x[1]"]


def test_a_tables_own_weights_are_used():
    expected = near(dense_mmd(X, w=W))
    for weighted in (
        TURNED.assign(**{".weight": 7 * W}),
        TURNED.assign(**{".log_weight": np.log(W)}),
    ):
        assert mdq.mmd(weighted, FRAME, kernel=KERNEL) == expected
        assert (
            mdq.mmd(X[:, [2, 0, 1]], weighted, kernel=kernels.Gaussian(SD[[2, 0, 1]])) == expected
        )
    stats = xr.Dataset({"weight": (("draw", "chain"), W.reshape(2, -1).T)})
    tree = xr.DataTree.from_dict({"posterior": dataset(), "sample_stats": stats})
    assert mdq.mmd(tree, X, kernel=KERNEL) == expected
    assert mdq.mmd(dataset(), X, kernel=KERNEL, weights=stats["weight"]) == expected


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas, pa.Table.from_pandas])
def test_any_column_of_numbers_is_taken_and_any_other_is_named(convert):
    flags, counts = X[:, 0] > 0, X[:, 1].round()
    frame = pd.DataFrame(
        {"posterior": flags, "n": pd.array(counts, "Int64"), "discrepancy": X[:, 2]}
    )
    expected = np.column_stack([flags, counts, X[:, 2]])
    np.testing.assert_array_equal(mdq.Empirical(convert(frame)).points, expected)
    assert mdq.mmd(X, convert(frame), kernel=KERNEL) == near(dense_mmd(X, expected))
    with pytest.raises(TypeError, match=r"\['remark'\] must hold real numbers"):
        mdq.Empirical(convert(frame.assign(remark="1.5")))
    frame.loc[7, "n"] = pd.NA
    with pytest.raises(ValueError, match=r"\['n'\] must be finite, but row 7 is missing"):
        mdq.Empirical(convert(frame))


def test_bookkeeping_in_a_table_is_never_a_coordinate_in_silence():
    np.testing.assert_array_equal(mdq.Empirical(FRAME.assign(iter=range(N), lp__=W)).points, X)
    with pytest.warns(AccuracyWarning, match="'lp' were taken for a sampler's"):
        np.testing.assert_array_equal(mdq.Empirical(FRAME.assign(lp=W)).points, X)
    weighted = mdq.Empirical(FRAME.assign(weight=W))
    np.testing.assert_allclose(weighted.moments()[0], W @ X)
    summed = pd.concat([FRAME, FRAME.agg(["mean", "std"])])
    np.testing.assert_array_equal(mdq.Empirical(summed).points, X)
    with pytest.warns(AccuracyWarning, match="'tick' seems to count the rows"):
        mdq.Empirical(FRAME.assign(tick=range(N)))


@pytest.mark.parametrize(
    "first, second", [("theta[0]", "theta[1]"), ("theta[1]", "theta[2]"), ("theta.1", "theta.2")]
)
@pytest.mark.parametrize("table", [pd.DataFrame, dict])
def test_columns_of_elements_fit_a_models_variables(table, first, second, ksd):
    points = table({second: X[:, 2], "mu": X[:, 0], first: X[:, 1]})
    assert mdq.ksd(points, DENSITY) == ksd
    assert (
        mdq.ksd(
            SITES, scores=table({second: SCORES[:, 2], first: SCORES[:, 1], "mu": SCORES[:, 0]})
        )
        == ksd
    )


def test_stans_matrices_run_down_the_columns_first():
    z = np.random.default_rng(0).normal(size=(N, 2, 3))
    frame = pd.DataFrame({f"z.{i + 1}.{j + 1}": z[:, i, j] for j in range(3) for i in range(2)})
    assert mdq.mmd(frame, {"z": z}) < 1e-6
    with pytest.raises(ValueError, match="matched by name"):
        mdq.mmd(frame, {"z": z.transpose(0, 2, 1)})


def test_draws_from_a_file_fit_a_density_and_may_hold_more(tmp_path, ksd):
    table = np.column_stack([X[:, 1:], X[:, 0] ** 2, X[:, 0]])
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="theta.1,theta.2,square,mu")
    assert mdq.ksd(mdq.read_draws(tmp_path / "a.csv"), DENSITY) == ksd


def test_labelled_coordinates_are_matched_by_label(ksd):
    turned = dataset(X[:10]).sel(school=["south", "north"]).transpose("school", "draw", "chain")
    assert mdq.mmd(turned, dataset(), kernel=KERNEL) == near(dense_mmd(X[:10]))
    assert mdq.ksd(dataset(), scores=dataset(SCORES).isel(school=[1, 0])) == ksd
    numbered = dataset(SCORES, schools=(0, 1)).isel(school=[1, 0])
    assert mdq.ksd(dataset(schools=(0, 1)), scores=numbered) == ksd
    assert mdq.ksd(dataset(), scores=dataset(SCORES, (0, 1), "theta_dim_0")) == ksd
    with pytest.raises(ValueError, match=r"only points has 'theta\[west\]'"):
        mdq.mmd(dataset(schools=("north", "west")), dataset())


def test_square_variables_are_matched_by_the_names_of_their_axes():
    z = xr.DataArray(np.random.default_rng(0).normal(size=(N, 2, 2)), dims=("draw", "i", "j"))
    assert mdq.mmd(z.transpose("j", "draw", "i"), z) < 1e-6


def test_a_dimension_called_sample_may_be_the_models(ksd):
    assert mdq.ksd(dataset(axis="sample"), DENSITY) == ksd
    assert mdq.ksd(dataset().stack(sample=("chain", "draw")), DENSITY) == ksd
    assert mdq.Empirical(dataset(axis="sample")[["theta"]]).points.shape == (N, 2)


def test_a_single_data_array_is_points(ksd):
    array = xr.DataArray(X.reshape(2, -1, 3), {"p": list("abc")}, ("chain", "draw", "p"), "draws")
    scores = array.copy(data=SCORES.reshape(2, -1, 3)).rename("scores").isel(p=[2, 0, 1])
    assert mdq.ksd(array.transpose(), scores=scores) == ksd
    assert mdq.ksd(FRAME, scores=scores) == ksd
    assert mdq.ksd(xr.DataArray(X), scores=SCORES) == ksd
    assert mdq.ksd(dict(dataset().data_vars), scores=SCORES) == ksd
    np.testing.assert_array_equal(mdq.Empirical(dataset()["mu"]).points, X[:, :1])


def split(tree, at):
    return [jax.tree.map(lambda x, s=s: x[s], tree) for s in (slice(at), slice(at, None))]


@pytest.mark.parametrize("at", [N // 2, 50])
def test_a_list_with_an_item_for_each_chain_is_read_as_chains(at, ksd):
    chains = split(SITES, at)
    assert mdq.ksd(chains, DENSITY) == ksd == mdq.ksd(tuple(chains), logdensity)
    assert mdq.ksd(chains, scores=split({"mu": SCORES[:, 0], "theta": SCORES[:, 1:]}, at)) == ksd
    assert mdq.ksd([FRAME[:at], TURNED[at:]], scores=SCORES) == ksd
    assert mdq.ksd(split(X, at), scores=split(SCORES, at), chains=True) == ksd
    lists = [{"mu": chain["mu"].tolist()} for chain in chains]
    np.testing.assert_array_equal(mdq.Empirical(lists).points, X[:, :1])


def test_a_list_with_a_dict_for_each_draw_is_one_chain(ksd):
    records = [{"mu": x[0], "theta": x[1:]} for x in X]
    assert mdq.ksd(records, DENSITY) == ksd == mdq.ksd(records, scores=SCORES)


def test_a_list_of_dicts_is_one_point_if_the_log_density_says_so(ksd):
    def layered(p):
        return logdensity({"mu": p[0]["w"], "theta": jnp.stack([p[1]["w"], p[2]["w"]])})

    layers = [{"w": column} for column in X.T]
    assert (
        mdq.ksd(layers, layered) == mdq.ksd(layers, mdq.Density(layered, [{"w": 0.0}] * 3)) == ksd
    )


def test_chains_are_not_taken_for_a_few_long_points():
    for chains in (split(X[:, 0], 60), split(X[:, 0], 50), {"mu": split(X[:, 0], 60)}):
        with pytest.raises(ValueError, match="chains=True"):
            mdq.Empirical(chains)
        np.testing.assert_array_equal(mdq.Empirical(chains, chains=True).points, X[:, :1])
    with pytest.warns(AccuracyWarning, match="only 2 points"):
        mdq.Empirical({"a": X[:, 0].reshape(2, -1), "b": X[:, 1].reshape(2, -1)})


def test_a_mask_is_seen_inside_any_container():
    masked = np.ma.masked_greater(X[:4], 5)
    for points in (
        list(masked),
        [masked, masked],
        {"a": list(masked)},
        [{"a": masked}] * 2,
        [[1, np.ma.masked]],
    ):
        with pytest.raises(ValueError, match="masked"):
            mdq.Empirical(points)


def test_draws_before_chains_are_noticed():
    x, scores = X.reshape(60, 2, 3), SCORES.reshape(60, 2, 3)
    with pytest.warns(AccuracyWarning, match="60 chains of 2 draws"):
        mdq.ksd_test(x, scores=scores, chains=True, resamples=9)
    with pytest.raises(ValueError, match="axes in the same order"):
        mdq.ksd(x, scores=scores.swapaxes(0, 1), chains=True)


def beta_target(kind):
    if kind == "bounds":
        return mdq.Density(
            lambda p: jnp.log(p["p"]) - jnp.log1p(-p["p"]) / 2, {"p": 0.5}, bounds=(0, 1)
        )
    if kind == "numpyro":
        numpyro = pytest.importorskip("numpyro")
        return mdq.from_numpyro(lambda: numpyro.sample("p", numpyro.distributions.Beta(2.0, 0.5)))
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.Beta("p", 2.0, 0.5)
    return mdq.from_pymc(model)


@pytest.mark.parametrize(
    "kind", ["bounds", "numpyro", pytest.param("pymc", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_float64_draws_near_a_bound_survive_float32(float32, kind):
    p = np.random.default_rng(0).beta(2, 0.5, N)
    p[:3] = 1 - np.array([1e-12, 1e-8, 2e-7])
    z, scores = np.log(p) - np.log1p(-p), 2 * (1 - p) - p / 2
    target = beta_target(kind)
    assert mdq.ksd({"p": p}, target) == pytest.approx(float(mdq.ksd(z, scores=scores)), rel=1e-4)
    result = mdq.thin({"p": p}, 10, target)
    np.testing.assert_array_equal(result.points["p"], p[np.asarray(result.indices)])


def test_rows_are_matched_by_chain_and_draw(ksd):
    points, scores = (dataset(x).assign_coords(chain=[0, 1], draw=range(60)) for x in (X, SCORES))
    assert mdq.ksd(points, scores=scores.sel(chain=[1, 0], draw=slice(None, None, -1))) == ksd
    assert mdq.ksd(FRAME, scores=pd.DataFrame(SCORES, columns=list("abc"))[::-1]) == ksd


def test_a_models_own_dimension_is_never_taken_for_draws():
    with pytest.raises(ValueError, match=r"draws of shape \(2,\)"):
        mdq.ksd(dataset()[["theta"]], mdq.Density(lambda p: -(p["theta"] ** 2), {"theta": 0.0}))


@pytest.mark.slow
def test_estimates_values_come_in_the_same_containers():
    """Linear functions are exact under a normal target."""
    for values in (dataset().transpose(), split(SITES, 50)):
        found = mdq.estimate(values, dataset(), DENSITY).value
        np.testing.assert_allclose([found["mu"], *found["theta"]], [0, 5, 0], atol=1e-6)
    table = pl.DataFrame({"lp": X[:, 1], "on": X[:, 0] < 99})
    np.testing.assert_allclose(mdq.estimate(table, FRAME, scores=SCORES).value, [5, 1], atol=1e-6)


def test_names_inside_other_containers_are_matched_too(ksd):
    scores = pd.DataFrame(columns(SCORES))
    assert mdq.ksd({"z": FRAME}, scores={"z": scores}) == ksd
    assert mdq.ksd([row for _, row in FRAME.iterrows()], scores=scores) == ksd
    assert mdq.ksd(OrderedDict(reversed(SITES.items())), DENSITY) == ksd


def test_entries_that_do_not_look_like_coordinates_are_mentioned():
    state = namedtuple("State", "position logdensity")(X, W)
    for points, message in [
        (SITES | {"lp__": W}, "'lp__' seems to be a sampler's"),
        (state, "'logdensity' seems to be a sampler's"),
        ([SITES, {"mu": W}], "only some of its dicts have 'theta'"),
    ]:
        with pytest.warns(AccuracyWarning, match=message):
            mdq.Empirical(points)


@pytest.mark.slow
def test_check_and_mmd_test_match_by_name():
    turned = dataset().sel(school=["south", "north"])
    table = pd.DataFrame({"theta.2": X[:, 2], "mu": X[:, 0], "theta.1": X[:, 1]})
    labelled = table.set_axis(["theta[south]", "mu", "theta[north]"], axis=1)
    statistic = near(mdq.mmd_test(X, X, resamples=9).statistic + 1)
    for x, y in [
        (FRAME, pl.from_pandas(TURNED)),
        (dataset(), turned),
        (SITES, table),
        (table, split(SITES, 50)),
        (labelled, turned),
    ]:
        assert mdq.check(x, y).mean_error < 1e-9
        assert mdq.mmd_test(x, y, resamples=9).statistic + 1 == statistic
    assert mdq.check(FRAME, columns(X.reshape(2, -1, 3).swapaxes(1, 2))).mean_error < 1e-9
    for function in (mdq.check, mdq.mmd_test):
        with pytest.raises(ValueError, match="'c'"):
            function(FRAME, FRAME.rename(columns={"c": "d"}))


@pytest.mark.slow
def test_a_run_in_any_container_gives_the_same_points():
    x = np.random.default_rng(2).normal(size=(4000, 3)) * SD + [0, 5, 0]
    table = pd.DataFrame({"theta.2": x[:, 2], "mu": x[:, 0], "theta.1": x[:, 1]})
    for draws in (table, dataset(x), split({"mu": x[:, 0], "theta": x[:, 1:]}, 2000)):
        points = mdq.quantise(DENSITY, 20, draws=draws).to_frame().to_numpy()[:, :3]
        np.testing.assert_allclose((points.mean(axis=0) - [0, 5, 0]) / SD, 0, atol=0.06)


def test_a_bare_log_density_keeps_a_tables_names():
    target = pose(FRAME, lambda x: -(x**2).sum()).target
    np.testing.assert_array_equal(pose(TURNED, target).x, X)
    assert pose(None, target, name="init").names == ["a", "b", "c"]
