"""`fit_by` gives one row for each group of a frame, whichever library holds it."""

from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from scipy import stats

import jaxtrunc as jt
from support.frame_forms import FORMS
from support.reference import approx, draw

pytestmark = pytest.mark.lowest_versions

X = draw(0, 1, 4, 60)
COLUMNS = {
    "x": [*X[:-1].tolist(), None],
    "site": ["b", None, "a"] * 20,
    "year": [2001] * 30 + [2000] * 30,
    "floor": [1.0, 0.5, 0.0] * 20,
}


@pytest.fixture(params=["pandas", "pandas categories", "polars", "polars categories"])
def frame(request):
    if "pandas" in request.param:
        frame = pd.DataFrame(COLUMNS, index=np.arange(60)[::-1] // 2)
        return frame.astype({"site": "category", "x": "Float64"}) if " " in request.param else frame
    frame = pl.DataFrame(COLUMNS)
    return frame.cast({"site": pl.Categorical}) if " " in request.param else frame


def test_one_row_per_group_with_missing_keys_and_values_accounted_for(frame):
    result = jt.fit_by(frame, "x", ["site", "year"], "floor", 4, drop_missing=True)
    assert type(result) is type(frame)
    assert list(result["site"])[:4] == list("aabb") and pd.isna(list(result["site"])[4:]).all()
    assert list(result["year"]) == [2000, 2001] * 3
    assert list(result["n"]) == [9, 10, 10, 10, 10, 10]
    assert list(result["n_missing"]) == [1, 0, 0, 0, 0, 0]
    expected = jt.fit_normal(X[1:30:3], 0.5, 4)
    last = [result[name][5] for name in ("lower", "mu", "psi_stderr")]
    assert last == approx([0.5, expected.mu, expected.stderr.psi])
    assert result["status"][5] == "CONVERGED"

    with pytest.warns(jt.FitWarning, match="1 NON_FINITE"):
        result = jt.fit_by(frame, "x", ["site", "year"], 1, family="lognormal")
    assert result["status"][0] == "NON_FINITE" and result["n_missing"][0] == 1


def test_where_and_weights():
    frame = pd.DataFrame(COLUMNS).assign(count=2)
    result = jt.fit_by(frame, "x", "year", 1.2, weights="count", where=frame.x >= 1.2)
    assert result["n"].sum() == 2 * (X[:-1] >= 1.2).sum()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("x", "place"), "no column 'place'"),
        (("site", "year"), "text"),
        (("x", "year", [0, 1]), "one number"),
    ],
)
def test_clear_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        jt.fit_by(pd.DataFrame(COLUMNS), *arguments)


GROUPS = pd.DataFrame({"x": X, "site": list("cab") * 20})
KEY_COLUMNS = {
    "text": ["b", None, "a", "B"],
    "floats": [0.5, None, -0.25, float("nan")],
    "zeros": [0.0, -0.0, 1.0, 2.0],
    "beyond float64": [2**53 + 1, 2**53, 2**53 + 2, 5],
    "booleans": [True, None, False, True],
    "decimals": [Decimal("0.3"), None, Decimal("0.1"), Decimal("0.3")],
    "nanoseconds": np.array([3, 1, "NaT", 2], "datetime64[ns]"),
}


@pytest.mark.parametrize("name", KEY_COLUMNS)
def test_keys_of_any_kind_group_alike_in_each_library(name):
    table = pa.table({"key": pa.concat_arrays([pa.array(KEY_COLUMNS[name])] * 15), "x": X})
    keys = table.to_pandas().key
    means = [X[keys == key].mean() for key in sorted(set(keys.dropna()))]
    means += [X[keys.isna()].mean()] if keys.hasnans else []
    arrow_backed = table.to_pandas(types_mapper=pd.ArrowDtype)
    for frame in (table, pl.from_arrow(table), table.to_pandas(), arrow_backed):
        result = jt.fit_by(frame, "x", "key")
        assert type(result) is type(frame)
        assert np.asarray(result["mu"]).tolist() == approx(means)


def test_a_record_batch_with_string_views():
    table = pa.table(GROUPS[["site", "x"]])
    views = table.set_column(0, "site", table["site"].cast(pa.string_view()))
    result = jt.fit_by(views.to_batches()[0], "x", "site")
    assert result["site"].to_pylist() == list("abc")
    assert result["mu"].to_pylist() == approx(GROUPS.groupby("site").x.mean().tolist())


def test_groups_are_sorted_by_value_whatever_order_is_declared():
    order, means = list("cxba"), GROUPS.groupby("site").x.mean()[list("abc")]
    ordered = GROUPS.astype({"site": pd.CategoricalDtype(order, ordered=True)})
    enum = pl.from_pandas(GROUPS).cast({"site": pl.Enum(order)})
    for frame in (ordered, pa.table(ordered), enum):
        result = jt.fit_by(frame, "x", "site")
        assert np.asarray(result["site"]).tolist() == list("abc")
        assert np.asarray(result["mu"]).tolist() == approx(means.tolist())


@pytest.mark.parametrize("form", FORMS)
def test_one_table_gives_one_result(form):
    table = pd.DataFrame({"x": X.round(2), "site": list("cab") * 20, "year": [1, 2] * 30})
    table = table.assign(count=np.arange(60) % 4 + 100, floor=table.year / 10, ok=X < 3.5)
    table = table.assign(x=table.x.where(np.arange(60) != 7), ok=table.ok.astype("boolean"))
    table.loc[9, "ok"] = None
    options = {"weights": "count", "where": "ok", "drop_missing": True}
    result = jt.fit_by(FORMS[form](table), "x", ["year", "site"], "floor", **options)
    kept = table[table.ok.fillna(False)].dropna().groupby(["year", "site"])
    for row, ((year, _), part) in enumerate(kept):
        expected = jt.fit_normal(part.x.to_numpy(), year / 10, weights=part["count"].to_numpy())
        assert np.asarray(result["alpha"])[row] == approx(expected.alpha)
    assert np.asarray(result["n"]).tolist() == kept["count"].sum().tolist()


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.table])
def test_added_columns(convert):
    calls = []

    def upper_tail(fit):
        calls.append(fit)
        return fit.dist.ppf(0.99)

    add = {"q99": upper_tail, "mu": lambda fit: jt.confidence_interval(fit, "mu", method="wald")}
    result = jt.fit_by(convert(GROUPS), "x", "site", add=add)
    parts = GROUPS.groupby("site").x
    mean, std, z = parts.mean(), parts.std(ddof=0), stats.norm.ppf(0.975)
    expected = {"q99": stats.norm.ppf(0.99, mean, std)}
    expected |= {"mu_lower": mean - z * std / 20**0.5, "mu_upper": mean + z * std / 20**0.5}
    assert [(type(fit), fit.shape) for fit in calls] == [(jt.Fit, (3,))]
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_added_interval_and_test_are_those_of_each_group(dtype):
    add = {
        "sigma": lambda fit: jt.confidence_interval(fit, "sigma", method="adjusted"),
        "power_law": jt.power_law_test,
    }
    frame = pd.concat([GROUPS, pd.DataFrame({"x": [2.0], "site": ["alone"]})]).astype({"x": dtype})
    with pytest.warns(jt.FitWarning, match="1 TOO_FEW"):
        result = jt.fit_by(frame, "x", "site", 1, family="lognormal", add=add).set_index("site")
    added = ["sigma_lower", "sigma_upper", "power_law_statistic", "power_law_p_value"]
    assert list(result.columns[-4:]) == added and result.loc["alone", added].isna().all()
    alone = jt.fit_lognormal(frame.x[frame.site == "b"], 1)
    test = jt.power_law_test(alone)
    expected = [*add["sigma"](alone), test.statistic, test.p_value]
    np.testing.assert_allclose(result.loc["b", added].astype(float), expected, 1e-3)


@pytest.mark.parametrize(
    ("add", "error", "message"),
    [
        ({"mu": lambda fit: fit.mu}, ValueError, "second column 'mu'"),
        ({"site": lambda fit: fit.mu}, ValueError, "second column 'site'"),
        ({"c": lambda fit: fit.covariance}, ValueError, r"'c' has shape \(3, 2, 2\)"),
        ({"d": lambda fit: fit.dist}, TypeError, "'d' is a TruncatedNormal"),
        ({"q": 0.99}, TypeError, "add must map"),
        (lambda fit: fit.mu, TypeError, "add must map"),
    ],
)
def test_additions_that_make_no_column(add, error, message):
    with pytest.raises(error, match=message):
        jt.fit_by(GROUPS, "x", "site", add=add)


def test_columns_that_cannot_be_read_are_named():
    frame = pl.from_pandas(GROUPS).with_columns(day=pl.date(2020, 1, 1), both=pl.struct("x"))
    assert jt.fit_by(frame, "x", "site")["n"].to_list() == [20] * 3
    with pytest.raises(jt.FitError, match=r"'day' must hold real numbers, not dates"):
        jt.fit_by(frame, "day", "site")
    with pytest.raises(jt.FitError, match=r"'day' must hold real numbers, not dates"):
        jt.fit_model(X, covariates=frame["x", "day"])
    with pytest.raises(TypeError, match=r"\.collect\(\)"):
        jt.fit_by(frame.lazy(), "x", "site")
    with pytest.raises(TypeError, match=r"\.collect\(\)"):
        jt.fit_model(X, covariates=frame.lazy())
    with pytest.raises(ValueError, match="more than one column 'x'"):
        jt.fit_by(GROUPS[["x", "x", "site"]], "x", "site")


def test_an_empty_frame_has_no_groups():
    for frame in (GROUPS[:0], pl.from_pandas(GROUPS)[:0], pa.table(GROUPS)[:0]):
        assert len(jt.fit_by(frame, "x", "site", add={"mean": lambda fit: fit.dist.mean()})) == 0
    for make in (pd.DataFrame, pl.DataFrame, pa.table):  # whose columns have no type
        assert len(jt.fit_by(make({name: [] for name in BOUNDED}), "x", "site", **OPTIONS)) == 0


@pytest.mark.parametrize("form", ["NumPy", "polars", "pyarrow"])
@pytest.mark.parametrize("num_sites", [2, 40], ids=["few possible pairs", "more pairs than rows"])
def test_pairs_of_keys_are_the_groups_of_pandas(form, num_sites):
    rng = np.random.default_rng(0)
    sites = rng.integers(num_sites, size=30).repeat(3)
    frame = pd.DataFrame({"site": sites, "plot": sites % 7 + rng.integers(2, size=30).repeat(3)})
    frame = frame.assign(y=rng.normal(size=90)).sample(frac=1, random_state=0)
    expected = frame.groupby(["site", "plot"]).y.mean().reset_index(name="mu")
    found = jt.fit_by(FORMS[form](frame), "y", ["site", "plot"])
    for name in expected:
        np.testing.assert_allclose(np.asarray(found[name]), expected[name], 1e-9)


BOUNDED = GROUPS.assign(x=X.round(2), floor=[1.0, 0.5, 0.0] * 20, cap=4.0, count=1.0, ok=True)
OPTIONS = {"lower": "floor", "upper": "cap", "weights": "count", "where": "ok"}


def assert_fits_of(result, rows):
    for index, (_, part) in enumerate(rows.groupby("site")):
        expected = jt.fit_normal(part.x.to_numpy(), part.floor.iloc[0], 4)
        for name in ("n", "lower", "upper", "alpha", "psi"):
            assert np.asarray(result[name])[index] == approx(getattr(expected, name))


@pytest.mark.parametrize("form", FORMS)
def test_the_bounds_of_rows_that_play_no_part_are_ignored(form):
    table = BOUNDED.copy()
    table.loc[51:, ["floor", "cap"]] = [[np.nan, np.nan], [9, -9], [-5, 50]] * 3
    table.loc[51:53, "ok"], table.loc[54:56, "count"], table.loc[57:, "x"] = False, 0, np.nan
    # psi="free" is refused with a bound for each value, so this also shows that they are shared.
    jt.fit_by(FORMS[form](table), "x", "site", drop_missing=True, psi="free", **OPTIONS)
    result = jt.fit_by(FORMS[form](table), "x", "site", drop_missing=True, **OPTIONS)
    assert_fits_of(result, table[:51])
    assert np.asarray(result["n_missing"]).tolist() == [1, 1, 1]


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("floor", [np.nan, 9, -5])
def test_masked_bounds_change_neither_an_empty_group_nor_one_whose_bounds_vary(floor, varies):
    table = BOUNDED.assign(ok=(BOUNDED.site != "a") & (BOUNDED.index < 57))
    table.loc[0, "floor"] -= varies / 4
    changed = table.assign(floor=table.floor.where(table.ok, floor))
    with pytest.warns(jt.FitWarning, match="1 TOO_FEW"):
        expected, found = (jt.fit_by(x, "x", "site", **OPTIONS) for x in (table, changed))
    pd.testing.assert_frame_equal(found, expected)
    assert found.lower.tolist() == [-np.inf, 0, 1 - varies / 4]


@pytest.mark.parametrize("form", FORMS)
def test_a_row_without_its_weight_or_its_bound_is_missing(form):
    table = BOUNDED.copy()
    table.loc[[0, 3], "count"] = table.loc[1, "floor"] = table.loc[[3, 4], "cap"] = np.nan
    result = jt.fit_by(FORMS[form](table), "x", "site", drop_missing=True, **OPTIONS)
    assert_fits_of(result, table.dropna())
    with pytest.warns(jt.FitWarning, match="1 BAD_WEIGHTS.*drop_missing"):
        failed = jt.fit_by(FORMS[form](table), "x", "site", **OPTIONS)
    assert np.asarray(failed["status"])[::2].tolist() == ["BAD_BOUNDS", "BAD_WEIGHTS"]
    for each in (result, failed):
        assert np.asarray(each["n_missing"]).tolist() == [2, 0, 2]


MEANS = GROUPS.groupby("site").x.mean().tolist()


def listed(column):
    return column.to_pylist() if hasattr(column, "to_pylist") else column.to_list()


@pytest.mark.parametrize("form", FORMS)
def test_labels_in_place_of_a_name(form):
    frame, site = FORMS[form](GROUPS.assign(half=np.arange(60) // 30)), GROUPS.site
    for labels in (frame["site"], site, site.to_numpy(str), pl.Series(site), pa.array(site)):
        for by in (labels, [labels]):
            result = jt.fit_by(frame, "x", by)
            name = "site" if getattr(labels, "name", "") else "key_0"
            assert type(result) is type(frame) and listed(result[name]) == list("abc")
            assert listed(result["mu"]) == approx(MEANS)
    result = jt.fit_by(frame, "x", ["half", site, "half"])
    assert listed(result["mu"]) == approx(
        GROUPS.x.groupby([np.arange(60) // 30, site]).mean().values
    )


def test_a_vector_of_names_still_names_columns_and_labels_are_checked():
    assert jt.fit_by(GROUPS, "x", GROUPS.columns[1:]).mu.tolist() == approx(MEANS)
    result = jt.fit_by(GROUPS, "x", np.ma.masked_equal([2, 0, 1] * 20, 2))
    assert result.key_0.isna().tolist() == [False, False, True]
    with pytest.warns(jt.FitWarning, match="index of by differs"):
        jt.fit_by(GROUPS, "x", GROUPS.site[::-1])
    with pytest.raises(ValueError, match="two keys named 'site'"):
        jt.fit_by(GROUPS, "x", ["site", GROUPS.site.str.upper()])


@pytest.mark.parametrize(
    "key", [pd.Grouper(key="site"), pl.col("site"), len, None, GROUPS.site[:5]]
)
def test_keys_that_are_no_labels_are_refused_with_the_remedy(key):
    for frame in (GROUPS, pl.from_pandas(GROUPS), pa.table(GROUPS)):
        for by in (key, ["site", key]):
            with pytest.raises(TypeError, match="Compute a label for each row"):
                jt.fit_by(frame, "x", by)


def test_keys_of_rare_types_come_back_as_they_were():
    ids, wide = [UUID(int=i) for i in (3, 1, 2)] * 20, [2**100 + i for i in (3, 1, 2)] * 20
    raw = [each.bytes for each in ids]
    frames = [(ids, pd.DataFrame({"key": ids, "x": X}))]
    for keys, dtype in ((ids, pl.Object), (wide, pl.Int128)):
        frames.append((keys, pl.DataFrame({"key": pl.Series(keys, dtype=dtype), "x": X})))
    for keys, column in (
        (ids, pa.array(raw, pa.uuid())),
        (raw, pa.array(raw, pa.binary_view())),
        (raw, pc.run_end_encode(pa.array(raw))),
    ):
        table = pa.table({"key": column, "x": X})
        frames += [(keys, table), (keys, table.to_pandas(types_mapper=pd.ArrowDtype))]
    for keys, frame in frames:
        result = jt.fit_by(frame, "x", "key")
        assert listed(result["key"]) == sorted(keys[:3]) and listed(result["mu"]) == approx(MEANS)
    with pytest.raises(TypeError, match="'key' holds neither numbers nor labels"):
        jt.fit_by(pa.table({"key": [[1]] * 60, "x": X}), "x", "key")


def test_one_result_for_all_groups_is_repeated():
    frame = GROUPS.assign(x=X + np.arange(60) % 3 / 4)
    with pytest.warns(jt.FitWarning, match="too small"):
        result = jt.fit_by(frame, "x", "site", add={"t": jt.homogeneity_test})
    statistic = 20 * np.log(frame.x.var(ddof=0) / frame.groupby("site").x.var(ddof=0)).sum()
    assert result.t_statistic.tolist() == approx([statistic] * 3)
    assert result.t_p_value.between(0, 1).all() and result.t_p_value.nunique() == 1
    with pytest.raises(ValueError, match="one value for each group"):
        jt.fit_by(frame, "x", "site", add={"t": lambda fit: None})
