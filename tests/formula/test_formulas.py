"""Formulas on a small table whose answers are group means and least-squares lines."""

import pickle
import warnings

import formulaic
import jax
import matplotlib.figure
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxtrunc as jt
from jaxtrunc import plot
from jaxtrunc._data.frames import FrameReader
from jaxtrunc._formula import designs, parsing
from support.compilations import refused_at_once
from support.frame_forms import FORMS

Y = np.array([1, 2, 3, 2, 3, 5, 9, 7, 2, 14, 6, 10], float)
X = np.array([1, 4, 2, 3, 6, 5, 9, 7, 3, 12, 8, 10], float)
FRAME = pd.DataFrame({"y": Y, "x": X, "g": np.repeat(["a", "b", "c"], 4)})
MEANS = [2, 6, 8]
ROW = np.arange(12)
# A fit compiles for each set of names, so most tests fit x or g, and change what these hold.


def by_group(*values):
    return [value for value in values for _ in range(4)]


def line(x, y=Y):
    """The intercept and the slope."""
    return np.polyfit(np.asarray(x, float), y, 1)[::-1]


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, 1e-7, 1e-9)


def code(formula, frame=FRAME):
    """The designs and the coding of all the rows, without the cost of a fit."""
    parsed = parsing.parse_formula(formula, list(FrameReader(frame).names))
    evaluation = designs.evaluate_formula(parsed, FrameReader(frame), np.arange(len(frame)))
    return designs.code_equations(evaluation, (None, None))


# The kinds of columns


def test_predicting_one_level_changes_nothing():
    fit = jt.fit_formula("y ~ g | g", FRAME)
    for _ in range(2):
        assert_close(fit.dist_at(pd.DataFrame({"g": ["c"]})).sigma, [20**0.5])
        assert_close(fit.dist_at(FRAME[::4]).sigma, Y.reshape(3, 4).std(1))


@pytest.mark.parametrize("form", FORMS)
def test_numbers_that_were_categories_are_so_in_new_rows(form):
    fit = jt.fit_formula("y ~ g", FRAME.assign(g=pd.Categorical(by_group(1, 2, 3))))
    for numbers in ([1, 2, 3], [1.0, 2.0, 3.0]):
        assert_close(fit.dist_at(FORMS[form](pd.DataFrame({"g": numbers}))).mu, MEANS)
    with pytest.raises(ValueError, match="'g' has a level that was not fitted: 4"):
        fit.dist_at(FORMS[form](pd.DataFrame({"g": [1, 4]})))


def test_categories_that_were_numbers_are_so_in_new_rows():
    new = pd.DataFrame({"x": pd.Categorical([12, 1])})
    assert_close(jt.fit_formula("y ~ x", FRAME).dist_at(new).mu, line(X) @ [[1, 1], [12, 1]])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("labels", [("10", "20", "90"), ("a", "b", "c")])
def test_text_is_categories(form, labels):
    frame = FORMS[form](FRAME.assign(g=by_group(*labels)))
    assert_close(jt.fit_formula("y ~ g", frame).dist_at(frame).mu[::4], MEANS)


def test_text_and_numbers_are_not_taken_for_each_other():
    fit = jt.fit_formula("y ~ g", FRAME.assign(g=by_group("10", "20", "90")))
    with pytest.raises(ValueError, match="Column 'g' holds numbers, but held text"):
        fit.dist_at(pd.DataFrame({"g": [10]}))
    with pytest.raises((TypeError, ValueError), match="Column 'x'"):
        jt.fit_formula("y ~ x", FRAME).dist_at(pd.DataFrame({"x": ["a"]}))


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (pd.Categorical(by_group("1", "2", "3")), [2]),
        (pd.Categorical(by_group(1, 2, 3)), ["2"]),
        (by_group("1", "2", "3"), pd.Categorical([2])),
    ],
)
def test_nor_are_they_as_categories(fitted, new):
    fit = jt.fit_formula("y ~ I(g.isin([2, '2']))", FRAME.assign(g=fitted))
    with pytest.raises(ValueError, match=r"Column 'g' holds \w+, but held"):
        fit.dist_at(pd.DataFrame({"g": new}))


def test_new_rows_are_compared_in_the_precision_of_the_fitted_ones():
    frame = FRAME.assign(x=np.float32(X / 10))
    fit = pickle.loads(pickle.dumps(jt.fit_formula("y ~ I(x > 0.3)", frame)))
    for new in (frame, frame.astype({"x": float}), frame.astype(object), FRAME.assign(x=X / 10)):
        assert_close(fit.dist_at(new).mu, line(X > 3) @ [X**0, X > 3])


def test_a_fraction_does_not_change_the_label_of_another_row():
    fit = jt.fit_formula("y ~ I(k.astype(str) == '2')", FRAME.assign(k=by_group(1, 2, 3)))
    assert_close(fit.dist_at(pd.DataFrame({"k": [2, 2.5]})).mu, [6, 5])


@pytest.mark.parametrize("form", ["NumPy", "categories", "polars, narrow"])
def test_labels_that_are_mapped_to_numbers_are_numbers(form):
    fit = jt.fit_formula("y ~ g.map({'a': 1, 'b': 2, 'c': 5})", FORMS[form](FRAME))
    assert_close(fit.coef, line(by_group(1, 2, 5)))


@pytest.mark.parametrize(
    ("term", "function"),
    [
        ("I(age**2)", np.square),
        ("age:school", lambda age: age * (X + 5)),
        ("np.log(age)", np.log),
    ],
)
def test_narrow_integers_do_not_overflow(term, function):
    frame = FRAME.assign(age=(7 * X + 20).astype(np.int8), school=(X + 5).astype(np.uint8))
    for form in (frame, pl.from_pandas(frame)):
        assert_close(jt.fit_formula(f"y ~ {term}", form).coef, line(function(7 * X + 20)))


@pytest.mark.parametrize("form", ["polars, decimals", "pyarrow, decimals", "decimals", "objects"])
def test_decimals_and_objects_are_numbers(form):
    fit = jt.fit_formula("y ~ x", FORMS[form](FRAME.assign(x=by_group(0.5, 1, 2.5))))
    assert fit.names == ("intercept", "x")
    assert fit.coef[1] == pytest.approx(2.6154, abs=5e-5)


@pytest.mark.slow
def test_integers_name_their_levels_as_integers():
    codes = [2**60, 2**60 + 1, 2**60 + 2]  # which float64 cannot tell apart
    for levels in ([1, 2, 3], codes):
        fit = jt.fit_formula("y ~ C(g)", pl.DataFrame({"y": Y, "g": by_group(*levels)}))
        assert fit.names[1:] == tuple(f"C(g)[T.{level}]" for level in levels[1:])
        assert_close(fit.dist_at(pd.DataFrame({"g": levels})).mu, MEANS)


@pytest.mark.parametrize(
    "response",
    ["np.choose(k, [4, 1, 7])", "I(np.array([4, 1, 7])[k])", "I(4 - 3 * (k & 1) + 3 * (k // 2))"],
)
def test_integers_stay_integers_where_nothing_else_would_do(response):
    frame = FRAME.assign(k=(ROW % 3).astype(np.int8))
    assert_close(jt.fit_formula(f"{response} ~ x", frame).coef, line(X, np.resize([4, 1, 7], 12)))


A, B, YEARS = 1.0 * (X > 3), 1.0 * (ROW % 3 > 0), 2000.0 + ROW


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        ("I(a + b)", A + B),
        ("np.add(a, b)", A + B),
        ("a.add(b)", A + B),
        ("I(a - b)", A - B),
        ("I((k**3).astype(float) / 1e18)", X**3),
        ("I(np.power(k, 3).astype(float) / 1e18)", X**3),
        ("I(k.pow(3).astype(float) / 1e18)", X**3),
        ("I((k * k * k > 1e20).astype(int))", 1.0 * (X > 4)),
        ("I(x.astype(int)**20 / 1e20)", X**20 / 1e20),
        ("I(np.gcd(k, 7_000_000) / 1e6)", np.where(X == 7, 7.0, 1)),
        ("I(-a * x)", -A * X),
        ("I(~(a * b))", 1 - A * B),
        ("I((x > 3) + (x > 8))", A + (X > 8)),
        ("np.log1p(a)", np.log(2) * A),
        ("I(day.dt.year**3 / 1e9)", YEARS**3 / 1e9),
        ("I(x * (dose > 0.1))", X * (ROW > 7)),
        ("I(x * (dose == 0.1))", X * (ROW // 4 == 1)),
        ("I(x * dose.isin([0.1, 0.2]))", X * (ROW > 3)),
    ],
)
def test_arithmetic_is_that_of_numbers_in_any_dtype(response, expected):
    doses, days = np.float32(by_group(0.05, 0.1, 0.2)), pd.date_range("2000", periods=12, freq="YS")
    frame = FRAME.assign(a=A > 0, b=B > 0, dose=doses, day=days, k=X.astype(int) * 10**6)
    for form in ("NumPy", "Arrow-backed", "polars"):
        fit = jt.fit_formula(f"{response} ~ x", FORMS[form](frame))
        assert_close(fit.coef, line(X, expected))


@pytest.mark.slow
def test_a_boolean_may_be_any_number_in_new_rows():
    fit = jt.fit_formula("y ~ I(a + b)", FRAME.assign(a=A > 0, b=B > 0))
    new = pd.DataFrame({"a": [1, 0.5], "b": [1, 0.5]})
    expected = line(A + B) @ [[1, 1], [2, 1]]
    assert_close(fit.dist_at(new).mu, expected)
    assert_close(fit.dist_at(new[:1]).mu, expected[:1])


@pytest.mark.slow
def test_a_level_that_no_row_has_keeps_its_place_in_an_order():
    levels = ["a", "q", "b", "c"]
    ordered = FRAME.assign(g=pd.Categorical(FRAME.g, levels, ordered=True))
    enum = pl.from_pandas(FRAME).cast({"g": pl.Enum(levels)})
    for frame in (ordered, enum, pa.Table.from_pandas(ordered)):
        fit = jt.fit_formula("y ~ I(g > 'q')", frame)
        assert_close(fit.dist_at(pd.DataFrame({"g": ["q", "c"]})).mu, [2, 7])


def test_declared_levels_keep_their_order_and_unused_ones_are_left_out():
    levels = ["z", "c", "a", "b"]
    ordered = FRAME.assign(g=pd.Categorical(FRAME.g, levels, ordered=True))
    enum = pl.from_pandas(FRAME).cast({"g": pl.Enum(levels)})
    for frame in (ordered, enum, pa.Table.from_pandas(ordered)):
        fit = jt.fit_formula("y ~ g", frame)  # Any warning is an error here.
        assert fit.names == ("intercept", "g[T.a]", "g[T.b]")
        assert_close(fit.dist_at(FRAME[::4]).mu, MEANS)


def test_a_column_that_is_not_used_is_not_read():
    frame = pl.DataFrame({"y": Y, "x": X, "nested": [{"a": 1}] * 12, "lists": [[1, 2]] * 12})
    for form in (frame, frame.to_arrow(), frame.to_pandas()):
        assert_close(jt.fit_formula("y ~ x", form).dist_at(form).mu, line(X) @ [X**0, X])
        with pytest.raises(TypeError, match="Column 'nested' holds neither numbers nor labels"):
            jt.fit_formula("y ~ nested", form)


def test_a_boolean_with_a_null_fits_and_predicts():
    frame = pl.DataFrame({"y": Y, "x": [None, *(X[1:] > 5).tolist()]})
    fit = jt.fit_formula("y ~ x", frame, drop_missing=True)
    means = Y[1:][X[1:] <= 5].mean(), Y[X > 5].mean()
    assert_close(fit.dist_at(frame[3:5]).mu, means)
    with pytest.raises(ValueError, match=r"1 in 'x'\. The first is row 0"):
        fit.dist_at(frame)


@pytest.mark.parametrize("form", ["NumPy", "Arrow-backed", "objects", "polars", "pyarrow"])
def test_dates_are_refused_unless_they_are_called_categories(form):
    days = pd.to_datetime(by_group("2020-01-01", "2020-02-01", "2021-01-01"))
    frame = FORMS[form](FRAME.assign(day=days))
    with pytest.raises(TypeError, match=r"Column 'day' holds dates.*Make numbers"):
        jt.fit_formula("y ~ day", frame)
    fit = jt.fit_formula("y ~ C(day)", frame)
    assert_close(fit.dist_at(pd.DataFrame({"day": days[::4].date})).mu, MEANS)
    with pytest.raises(ValueError, match=r"Column 'day' has dtype .*UTC"):
        fit.dist_at(pd.DataFrame({"day": days.tz_localize("UTC")}))


@pytest.mark.parametrize("form", ["NumPy", "Arrow-backed", "polars", "pyarrow"])
@pytest.mark.parametrize(("unit", "per_day"), [("ms", 864e5), ("us", 864e8), ("ns", 864e11)])
def test_times_keep_their_unit(form, unit, per_day):
    span = pd.to_timedelta(X, "D").as_unit(unit)
    time = (pd.Timestamp("1970", tz="UTC") + span).as_unit(unit).tz_convert("Asia/Tokyo")
    frame = FORMS[form](FRAME.assign(span=span, time=time))
    for name in ("span", "time"):
        fit = jt.fit_formula(f"I(y + {name}.astype('int64') / {per_day}) ~ x", frame)
        assert_close(fit.coef, line(X, Y + X))
    assert_close(jt.fit_formula("I(y + time.dt.hour) ~ x", frame).coef, line(X, Y + 9))


@pytest.mark.parametrize("form", ["NumPy", "Arrow-backed", "datetimes", "polars", "pyarrow"])
def test_the_hour_that_clocks_repeat_is_two_hours(form):
    hours = pd.date_range("2023-10-29", periods=3, freq="h", tz="UTC").tz_convert("Europe/Berlin")
    frame = FRAME.assign(hour=hours.repeat(4))
    if form == "datetimes":
        frame["hour"] = pd.Series(hours.repeat(4).to_pydatetime(), dtype=object)
    else:
        frame = FORMS[form](frame)
    assert_close(np.asarray(jt.fit_by(frame, "y", "hour")["mu"]), MEANS)
    assert_close(jt.fit_formula("y ~ C(hour)", frame).dist_at(frame).mu[::4], MEANS)
    by_hour, by_label = (jt.fit_formula("y ~ x", frame, clusters=name) for name in ("hour", "g"))
    assert_close(by_hour.covariance, by_label.covariance)


def test_a_lazy_frame_is_told_to_collect():
    lazy = pl.from_pandas(FRAME).lazy()
    with pytest.raises(TypeError, match=r"\.collect\(\)"):
        jt.fit_formula("y ~ x", lazy)
    with pytest.raises(TypeError, match=r"\.collect\(\)"):
        jt.fit_formula("y ~ x", FRAME).dist_at(lazy)


TEXT_FORMS = ["objects", "nullable", "categories", "polars", "polars, narrow", "pyarrow, narrow"]


@pytest.mark.parametrize(
    ("labels", "example"),
    [
        (["0,7", "1,5", "3"], "0,7"),
        (["1,200.50", "980.25", "unknown"], "1,200.50"),
        (["1.200,50 €", "15,00 €", "3,10 €"], "1.200,50 €"),
        (["0", "1", "NA"], "NA"),
        (["2.5", "-", "1e-05"], "-"),
        (["2.5", "#DIV/0!", "4"], "#DIV/0!"),
        (["3", " 4 ", "5"], " 4 "),
        (["4%", "5%", "6%"], "4%"),
        ([*map(str, range(11)), "<0.5"], "<0.5"),
    ],
)
def test_text_that_is_plainly_numbers_warns(labels, example):
    table = pd.DataFrame({"y": ROW.repeat(2), "g": np.resize(labels, 24)})
    for form in TEXT_FORMS:
        for terms in ("g", "Q('g')", "g | I(g)"):
            with pytest.warns(jt.FitWarning, match=r"Column 'g' is text.*hold numbers") as caught:
                code(f"y ~ {terms}", FORMS[form](table))
            assert [repr(example) in str(x.message) for x in caught] == [True]
        code("y ~ C(g) + I(g.str.len())", FORMS[form](table))


@pytest.mark.parametrize(
    "labels",
    ["1 2 other", "1 2 3+", "1.5 2 -3", "01 02 NA", "1 2 3 4 5 6 7 8 9 10 11 11A", "AA Aa aa"],
)
def test_plain_labels_do_not_warn(labels):
    code("y ~ g", pd.DataFrame({"y": ROW.repeat(2), "g": np.resize(labels.split(), 24)}))


@pytest.mark.parametrize("form", TEXT_FORMS)
@pytest.mark.parametrize("other", ["north", "North "])
def test_a_label_with_two_spellings_warns_if_they_are_told_apart(form, other):
    frame = FORMS[form](FRAME.assign(g=by_group("North", other, "South")))
    for terms in ("g | g", "C(g)", "I(g == 'North')", "x:g + I(g == 'North')"):
        with pytest.warns(jt.FitWarning, match=f"Column 'g'.*'North' and '{other}'") as caught:
            code(f"y ~ {terms}", frame)
        assert len(caught) == 1
    code("y ~ I(g.str.strip().str.lower()) + I(g == 'South')", frame)


def test_levels_in_a_declared_order_do_not_warn():
    for labels in (("mW", "MW", "W"), ("4%", "5%", "6%")):
        code("y ~ g", FRAME.assign(g=pd.Categorical(by_group(*labels), ordered=True)))


def test_the_warning_of_numbers_comes_before_the_error_of_too_many_columns():
    with pytest.warns(jt.FitWarning, match="'NA'"), pytest.raises(jt.FitError, match="TOO_FEW"):
        jt.fit_formula("y ~ x", FRAME.assign(x=["NA", *map(str, ROW[1:])]))


# Names


def test_a_gap_counts_only_in_a_column_that_is_used():
    gap = np.where(ROW == 0, np.nan, X)
    frame = pd.DataFrame({"y": Y, "x": gap, "x.1": X})
    assert jt.fit_formula("y ~ `x.1`", frame).n == 12
    fit = jt.fit_formula("y ~ `x.1`", frame.assign(**{"x": X, "x.1": gap}), drop_missing=True)
    assert fit.n == 11
    assert_close(fit.coef, line(X[1:], Y[1:]))


@pytest.mark.parametrize("response", ["np.log(`my.y`)", "np.log(Q('my.y'))"])
def test_a_dot_leaves_out_what_the_response_reads(response):
    fit = jt.fit_formula(f"{response} ~ .", pd.DataFrame({"my.y": Y, "x": X}))
    assert fit.names == ("intercept", "x")
    assert_close(fit.coef, line(X, np.log(Y)))


def test_a_name_that_python_cannot_read_gets_a_remedy_that_works():
    frame = FRAME.rename(columns={"y": "yield"})
    with pytest.raises(SyntaxError, match=r"Q\('yield'\)"):
        jt.fit_formula("np.log(`yield`) ~ x", frame)
    assert_close(jt.fit_formula("np.log(Q('yield')) ~ x", frame).coef, line(X, np.log(Y)))


def test_a_covariate_named_intercept_is_kept():
    frame = FRAME.assign(Intercept=X)
    fit = jt.fit_formula("y ~ Intercept", frame)
    assert fit.names == ("intercept", "Intercept")
    assert_close(fit.dist_at(frame).mu, line(X) @ [X**0, X])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["intercept", "sigma", "psi"])
def test_a_covariate_takes_the_name_of_a_parameter_for_itself(name):
    fit = jt.fit_formula(f"y ~ {name}", FRAME.assign(**{name: X}))
    assert_close(fit.coef, line(X))
    assert_close(np.mean(jt.confidence_interval(fit, name, method="wald")), line(X)[1])


@pytest.mark.slow
def test_a_level_with_leading_underscores_is_kept():
    frame = FRAME.assign(g=by_group("A", "__b", "c"))
    assert_close(jt.fit_formula("y ~ g", frame).dist_at(frame[::4]).mu, MEANS)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y - x ~ g", r"write I\(y - x\)"),
        ("y**2 ~ x", r"write I\(y\*\*2\)"),
        ("y / 2 ~ x", r"write I\(y / 2\)"),
        ("-y ~ x", r"write I\(-y\)"),
        ("g ~ x", "'g' holds labels"),
        ("y ~ `1`", "column '1' for the intercept"),
        ("y ~ depth", "no column 'depth'"),
        ("y ~ I(x / unit)", "needs 'unit', which is no column"),
        ("y ~ C(g, levels=['a', 'b'])", "does not list every level"),
        ("y ~ mixed", "two levels that read '1'"),
    ],
)
def test_a_formula_that_would_be_misread_is_refused(formula, message):
    frame = FRAME.assign(**{"1": X, "mixed": by_group(1, "1", "a")})
    with pytest.raises(ValueError, match=message), warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.FitWarning)
        jt.fit_formula(formula, frame)


def test_arithmetic_in_the_response():
    assert_close(jt.fit_formula("I(y - x) ~ x", FRAME).coef, line(X, Y - X))


# Missing values


@pytest.mark.parametrize("form", ["NumPy", "nullable", "decimals", "polars", "pyarrow"])
def test_a_censored_end_can_be_filled_in(form):
    is_censored = Y > 8
    frame = FORMS[form](FRAME.assign(l=np.minimum(Y, 8), r=np.where(is_censored, np.nan, Y)))
    fit = jt.fit_formula("Intervals(l, r.fillna(np.inf)) ~ x", frame)
    assert fit.n == 12
    assert fit.coef[1] == pytest.approx(0.9111, abs=5e-5)
    with pytest.raises(jt.FitError, match=r"3 in 'r'.*right\.fillna\(np\.inf\)"):
        jt.fit_formula("Intervals(l, r) ~ x", frame)


def test_a_nan_that_a_term_makes_is_missing():
    formula, kept = "y ~ center(np.log(x - 2.5))", X > 2.5
    with pytest.raises(jt.FitError, match=r"2 in 'center\(np.log\(x - 2.5\)\)'.*drop_missing"):
        jt.fit_formula(formula, FRAME)
    logs = np.log(X[kept] - 2.5)
    fit = jt.fit_formula(formula, FRAME, drop_missing=True)
    assert_close(fit.coef, line(logs - logs.mean(), Y[kept]))
    with pytest.raises(ValueError, match="The first is row 0"):
        fit.dist_at(FRAME)


GAP = np.where(ROW == 6, np.nan, X)


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        ("I(y > 3)", np.where(ROW == 6, np.nan, X > 3)),  # although NaN > 3 is False
        ("np.where(y > 3, 1, 0)", np.where(ROW == 6, np.nan, X > 3)),
        ("I(y.astype(int) % 2)", GAP % 2),
        ("y.fillna(0)", np.nan_to_num(GAP)),
        ("np.where(y.isna(), 0, y)", np.nan_to_num(GAP)),
        ("np.where(x > 8, 0, y)", np.where(X > 8, 0, X)),  # the gap is not chosen
        ("np.where(x > 8, 0, center(y))", np.where(X > 8, 0, X - np.nanmean(GAP))),
        ("np.where(x > 8, y.isin([9, 12]), 0)", np.where(ROW == 6, np.nan, X == 12)),
        ("I((x > 3) & (np.log(x - 3) > 1))", 1.0 * (3 + np.e < X)),  # the NaN does not matter
        ("I(np.log(x - 2.5) > 1)", np.where(X < 2.5, np.nan, 2.5 + np.e < X)),
        ("np.greater(np.log(x - 2.5), 1)", np.where(X < 2.5, np.nan, 2.5 + np.e < X)),
        ("I(y.replace(12, np.nan) > 4)", np.where(np.isin(ROW, [6, 9]), np.nan, X > 4)),
        ("I(y.where(x > 0, 0) > 4)", np.where(ROW == 6, np.nan, X > 4)),
        ("I(np.where(x > 5, y, 0) > 4)", np.where(ROW == 6, np.nan, X > 5)),
        ("I(np.where(x > 8, 0, y) > 4)", 1.0 * ((X > 4) & (X <= 8))),
        ("I(y.fillna(y).between(3, 8))", np.where(ROW == 6, np.nan, (X >= 3) & (X <= 8))),
        ("I((y.fillna(y) > 3) ^ (y > 7))", np.where(ROW == 6, np.nan, (X > 3) & (X <= 7))),
        ("np.digitize(y.fillna(y), [3, 8])", np.where(ROW == 6, np.nan, np.digitize(X, [3, 8]))),
        ("I(g.map({'a': 1, 'b': 2}) > 1)", np.array(by_group(0, 1, np.nan))),
        ("I(y.notna() & (y > 3))", 1.0 * (GAP > 3)),
        ("np.where(y.isna(), 5, np.digitize(y, [3]))", np.where(ROW == 6, 5.0, X >= 3)),
        ("I((y > 3).fillna(False))", 1.0 * (GAP > 3)),
        ("I((y > 3).fillna(True))", 1.0 * (X > 3)),
        ("I((y > 3).fillna(0.5))", np.where(ROW == 6, 0.5, X > 3)),
        ("I(~(y > 3).fillna(0))", 1.0 - (GAP > 3)),
        ("I((~(y > 3)).fillna(False))", 1.0 * (GAP <= 3)),
        ("I(((y > 3) & (x < 11)).fillna(False))", 1.0 * ((GAP > 3) & (X < 11))),
        ("I((y > 3).astype(int).fillna(7))", np.where(ROW == 6, 7.0, X > 3)),
        ("np.nan_to_num(y > 3)", 1.0 * (GAP > 3)),
        ("I(y.isna() + (y > 3))", np.where(ROW == 6, np.nan, X > 3)),
        ("np.select([y.isna(), *(y < c for c in range(14))], range(15))", np.nan_to_num(GAP + 2)),
        (
            f"np.where(y.isna(), 0, {' + '.join(f'(y > {c})' for c in range(12))})",
            np.nan_to_num(GAP),
        ),
        ("I(sum(np.log(x - c) > 0 for c in [2.5, 0]))", np.where(X < 2.5, np.nan, 1 + (X > 3.5))),
    ],
)
def test_which_rows_an_expression_lacks(response, expected):
    kept = ~np.isnan(expected)
    for form in ("NumPy", "nullable", "polars"):
        frame = FORMS[form](FRAME.assign(y=GAP))
        fit = jt.fit_formula(f"{response} ~ x", frame, drop_missing=True)
        assert fit.n == int(kept.sum())
        assert_close(fit.coef, line(X[kept], expected[kept]))


def test_categories_from_a_comparison_with_a_gap_are_missing():
    frame, kept = FRAME.assign(x=np.where(ROW == 6, 99, X)), ROW != 6
    fit = jt.fit_formula("y ~ C(x.replace(99, np.nan) > 4)", frame, drop_missing=True)
    assert_close(fit.coef, line(X[kept] > 4, Y[kept]))
    with pytest.raises(ValueError, match="The first is row 6"):
        fit.dist_at(frame)


def test_a_gap_is_in_no_bin_even_of_decreasing_edges():
    fit = jt.fit_formula("y ~ np.digitize(np.log(x), [2, 1])", FRAME)
    with pytest.raises(ValueError, match="The first is row 0"):
        fit.dist_at(pd.DataFrame({"x": [-1.0]}))


def test_a_function_that_is_applied_to_integers_takes_a_fraction():
    fit = jt.fit_formula("y ~ x.apply(np.sqrt)", FRAME.astype({"x": int}))
    assert_close(fit.dist_at(pd.DataFrame({"x": [2.25]})).mu, [line(X**0.5) @ [1, 1.5]])


def test_mapped_categories_keep_their_codes():
    response = "I(g.map({'a': 1, 'b': 2, 'c': 5}).cat.codes)"
    fit = jt.fit_formula(f"{response} ~ x", FRAME.astype({"g": "category"}))
    assert_close(fit.coef, line(X, ROW // 4))


def test_a_term_with_too_many_undecided_comparisons_is_refused():
    steps = " + ".join(f"(np.log(x - 2.5) > {step})" for step in range(11))
    with pytest.raises(ValueError, match="compares missing values in too many places"):
        jt.fit_formula(f"y ~ I({steps})", FRAME)


SIGNED = FRAME.assign(x=X - 2.5, gap=GAP).set_axis(ROW[::-1] + 5)


@pytest.mark.parametrize(
    "term",
    [
        "np.searchsorted([0], np.log(x))",
        "np.searchsorted([2], x ** 0.5)",  # pandas hides NumPy's flag
        "np.searchsorted([2], (y - 2) / (y - 2) * y)",
        "np.searchsorted([2], x.shift())",
        "I(np.searchsorted([1, 2], np.log(x)) == 1)",
        "np.nan_to_num(np.searchsorted([0], np.log(x)))",
        "np.where(y > 0, np.searchsorted([3], gap), 0)",
        "np.where(np.log(x), y, 0)",
        "np.nanmax([np.log(x), y], axis=0)",
        "I(np.column_stack([np.log(x), y / 5]).argmax(1))",
        "I(np.log(x).astype(bool))",
        "I(x - np.log(x).mean())",
        "x.apply(lambda v: 1 if np.log(v) > 0 else 0)",
        "hashed(np.log(x), levels=2)",
        "bs(np.log(x), df=2, degree=0)",
    ],
)
def test_a_nan_that_a_function_swallows_warns_once(term):
    with pytest.warns(jt.FitWarning) as caught:
        code(f"y ~ {term} | {term}", SIGNED)
    assert [repr(term) in str(x.message) for x in caught] == [True]


@pytest.mark.parametrize(
    "term",
    [
        "I((x > 0) & (np.log(x) > 1))",
        "np.where(x > 0, np.log(x), 0)",
        "np.select([x > 0], [np.log(x)])",
        "I(np.log(x).fillna(0))",
        "I(np.log(x).replace(np.nan, 0))",
        "I((2 * np.log(x)).round(1).fillna(0))",
        "I(np.log(x).fillna(np.log(x).mean()))",
        "I(x.apply(lambda v: np.log(v)).fillna(0))",
        "np.where(gap.isna(), gap.mean(), gap)",
        "np.where(x > 0, np.searchsorted([0], np.log(x)), -1)",
        "I((x > 0) & (np.searchsorted([0], np.log(x)) > 0))",
    ],
)
def test_a_nan_that_the_term_deals_with_does_not_warn(term):
    code(f"y ~ {term}", SIGNED)


def test_a_swallowed_nan_warns_only_of_rows_that_are_used():
    term = "np.searchsorted([1], np.log(x))"
    frame = SIGNED.assign(y=np.where(X < 2.5, np.nan, Y))
    with pytest.raises(jt.FitError, match="2 in 'y'"):
        jt.fit_formula(f"y ~ {term}", frame)
    fit = jt.fit_formula(f"y ~ {term}", frame, drop_missing=True)
    with pytest.warns(jt.FitWarning, match=r"searchsorted.* is NaN"):
        fit.dist_at(frame[:1])
    with pytest.raises(jt.FitWarning, match=r"searchsorted.* is NaN"):
        jt.fit_formula(f"{term} ~ y", SIGNED)
    coding = code(f"y ~ {term} | {term}")[-1]
    with pytest.warns(jt.FitWarning) as caught:
        designs.code_new_rows(coding, designs.NewRows(frame, None, None, None))
    assert len(caught) == 1


def test_an_infinity_spoils_only_its_own_row_of_a_transform():
    with pytest.raises(jt.FitError, match=r"NON_FINITE.*row 4.*-inf"):
        jt.fit_formula("y ~ scale(np.log(abs(x - 6)))", FRAME)


@pytest.mark.parametrize("term", ["bs(np.log(x - 2.5), df=3)", "poly(np.log(x - 2.5), 3)"])
def test_every_transform_passes_a_nan_on(term):
    with pytest.raises(jt.FitError, match="Found 2 rows with a missing value"):
        jt.fit_formula(f"y ~ {term}", FRAME)


def test_a_term_that_lacks_its_first_row_whichever_that_is_is_refused():
    with pytest.raises(ValueError, match=r"'lag\(x\)' depends on other rows"):
        jt.fit_formula("y ~ lag(x)", FRAME, drop_missing=True)


@pytest.mark.parametrize("form", ["NumPy", "Arrow-backed", "objects", "polars", "pyarrow"])
def test_a_zoned_nat_is_a_missing_cluster(form):
    days = pd.to_datetime([None, *(f"2020-01-0{1 + row % 3}" for row in ROW[1:])], utc=True)
    frame = FORMS[form](FRAME.assign(day=days))
    with pytest.raises(jt.FitError, match="1 in 'day'"):
        jt.fit_formula("y ~ x", frame, clusters="day")
    with pytest.raises(jt.FitError, match=r"NON_FINITE.*row 0.*cluster nan"):
        jt.fit_model(Y, covariates=FRAME[["x"]], clusters=frame["day"])
    fit = jt.fit_formula("y ~ x", frame, clusters="day", drop_missing=True)
    design = np.c_[X**0, X][1:]
    scores = design * (Y[1:] - design @ line(X[1:], Y[1:]))[:, None]
    sums = np.array([scores[ROW[1:] % 3 == day].sum(0) for day in range(3)])
    bread = np.linalg.inv(design.T @ design)
    assert_close(fit.stderr.coef**2, np.diag(bread @ sums.T @ sums @ bread) * 3 / 2)


def test_a_level_whose_weights_are_all_zero_is_masked():
    frame = FRAME.assign(g=by_group("a", "b", "c"), y=np.where(ROW < 4, np.nan, Y))
    fit = jt.fit_formula("y ~ g", frame, weights=by_group(0, 1, 2))
    assert fit.names == ("intercept", "g[T.c]")
    assert_close(fit.coef, [6, 2])
    with pytest.raises(jt.FitError, match="masks 4, 8 have a weight of zero"):
        jt.fit_formula("y ~ g", frame, weights=by_group(1, 0, 0), where=ROW > 3)


# Predictions


def test_a_transform_that_is_called_twice_keeps_its_state():
    fit = jt.fit_formula("y ~ x + I(center(x) * center(x))", FRAME)
    assert fit.dist_at(pd.DataFrame({"x": [12]})).mu[0] == pytest.approx(13.9887, abs=5e-5)
    assert fit.dist_at(FRAME[:0]).mu.shape == (0,)


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        pytest.param("I(x > x.median())", marks=pytest.mark.slow),
        pytest.param("x.clip(upper=x.quantile(0.95))", marks=pytest.mark.slow),
        pytest.param("x.rank()", marks=pytest.mark.slow),
        pytest.param("gap.fillna(gap.mean())", marks=pytest.mark.slow),
        pytest.param("I(x.groupby(g).transform('mean'))", marks=pytest.mark.slow),
    ],
)
def test_a_term_that_depends_on_other_rows_fits_but_does_not_predict(term):
    frame = FRAME.assign(gap=GAP)
    fit = pickle.loads(pickle.dumps(jt.fit_formula(f"y ~ {term}", frame)))
    assert_close(fit.coef, line(eval(term, {"I": lambda x: x, **frame})))
    with pytest.raises(ValueError, match=r"cannot predict.*depends on which rows"):
        fit.dist_at(frame)


def test_predictions_do_not_follow_later_changes_to_the_frame():
    frame = FRAME.assign(g=pd.Categorical(FRAME.g))
    fit = jt.fit_formula("y ~ g", frame)
    frame["g"] = frame.g.cat.rename_categories(["c", "b", "a"])
    assert_close(fit.dist_at(frame[::4]).mu, MEANS[::-1])


# Offsets


@pytest.mark.parametrize(
    ("terms", "columns", "expected"),
    [
        ("x", ["x"], None),
        ("offset", ["offset"], None),
        ("offset(x)", [], X),
        ("offset(np.log(x)) + x - 1 + offset(-offset) | x", ["x"], np.log(X) - ROW),
        (". + offset(x)", ["x", "offset"], X),  # R keeps x among the covariates too
        (". - x + offset(x > 3)", ["offset"], 1.0 * (X > 3)),
        ("offset(center(x))", [], X - X.mean()),
    ],
)
def test_offsets_add_up_and_make_no_column(terms, columns, expected):
    frame = FRAME[["y", "x"]].assign(offset=ROW)
    tables, offset, coding = code(f"y ~ {terms}", frame)
    new = designs.NewRows(pl.from_pandas(frame[3:5]), None, None, None)
    coded = designs.code_new_rows(coding, new)
    assert list(tables[0]) == list(coded.covariates) == [*coding.equations[0].covariates] == columns
    if expected is None:
        assert offset is coded.offset is None
        assert designs.code_new_rows(coding, new._replace(offset=X)).offset is X
    else:
        np.testing.assert_allclose(offset, expected, 1e-14, strict=True)
        np.testing.assert_allclose(coded.offset, expected[3:5], 1e-14, strict=True)
        with pytest.raises(ValueError, match="pass no offset="):
            designs.code_new_rows(coding, new._replace(offset=0))


def test_an_offset_has_the_gaps_and_the_checks_of_any_factor():
    with pytest.raises(jt.FitError, match="1 in 'x'"):
        jt.fit_formula("y ~ offset(x)", FRAME.assign(x=GAP))
    new = designs.NewRows(FRAME.assign(x=GAP), None, None, None)
    with pytest.raises(ValueError, match="The first is row 6"):
        designs.code_new_rows(code("y ~ offset(x)")[-1], new)
    with pytest.raises(ValueError, match="cannot predict"):
        designs.code_new_rows(code("y ~ offset(x - x.mean())")[-1], new)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ g:offset(x)", "cannot be part of"),
        ("y ~ (g + offset(x))**2", "cannot be part of"),
        ("y ~ offset(x)^2", "cannot be part of"),
        ("y ~ offset(x)/g", "cannot be part of"),
        ("y ~ 2*offset(x)", r"offset\(2 \* z\)"),
        (formulaic.Formula("y ~ 2:offset(x)"), r"offset\(2 \* z\)"),
        ("y ~ -offset(x)", r"write \+ offset\(-z\)"),
        ("y ~ g - (x + offset(x))", r"write \+ offset\(-z\)"),
        ("y ~ np.log(offset(x))", "a term of its own"),
        ("y ~ offset(offset(x))", "a term of its own"),
        ("y ~ offset(x, y)", "one argument"),
        ("y ~ offset(g)", "holds labels"),
        ("y ~ offset(poly(x, 2))", "one column"),
        ("offset(y) ~ x", "among the terms of mu"),
        ("y ~ x | offset(x)", "among the terms of mu"),
    ],
)
def test_an_offset_that_is_no_plain_term_of_mu_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        jt.fit_formula(formula, FRAME)


# Rows that were left out


def test_errors_give_the_rows_of_the_frame():
    frame = FRAME.assign(x=np.where(ROW == 4, np.nan, X), y=np.where(ROW == 9, -1, Y))
    with pytest.raises(jt.FitError, match="The first is row 4"):
        jt.fit_formula("y ~ x", frame, where=ROW > 2)
    with pytest.raises(jt.FitError, match=r"OUT_OF_BOUNDS.*row 9 has value -1"):
        jt.fit_formula("y ~ x", frame, 0, where=ROW > 2, drop_missing=True)


def test_the_fits_own_data_are_taken_with_or_without_the_rows_left_out():
    mask, frame = ROW > 1, FRAME.assign(x=GAP)
    fit = jt.fit_formula("y ~ x", frame, where=mask, drop_missing=True)
    fit, kept = pickle.loads(pickle.dumps(fit)), mask & (ROW != 6)
    residuals = np.sort(Y[kept] - line(X[kept], Y[kept]) @ [X[kept] ** 0, X[kept]])
    for data, options in [(Y, {}), (frame.y, {"where": mask}), (Y[mask], {}), (Y[kept], {})]:
        axes = plot.qq(fit, data, ax=matplotlib.figure.Figure().subplots(), **options)
        points = max((x.get_ydata() for x in axes.lines), key=len)
        np.testing.assert_allclose(points, residuals / residuals.std(), 1e-6)
    for data, options in [(Y + 1, {}), (Y, {"where": ROW > 2}), (Y, {"where": ROW > 0})]:
        with pytest.raises(ValueError, match="not the"):
            jt.bootstrap(fit, data, key=jax.random.key(0), **options)


@pytest.mark.slow
def test_a_masked_fit_is_resampled_as_its_rows_alone():
    mask, options = ROW > 1, {"key": jax.random.key(0), "num_resamples": 8}
    fit, alone = jt.fit_formula("y ~ x", FRAME, where=mask), jt.fit_formula("y ~ x", FRAME[mask])
    expected = jt.bootstrap(alone, Y[mask], **options).coef
    np.testing.assert_array_equal(jt.bootstrap(fit, Y, where=mask, **options).coef, expected)
    np.testing.assert_array_equal(jt.bootstrap(fit, Y[mask], **options).coef, expected)


# Limits


@pytest.mark.slow
def test_years_in_float32_get_a_remedy_that_works():
    years = np.resize(np.arange(2008, 2015), 12)
    frame = pd.DataFrame({"t": years, "y": Y.astype(np.float32)})
    with pytest.raises(jt.FitError, match=r"float32.*I\(center\(t\)\*\*2\).*float64"):
        jt.fit_formula("y ~ t + I(t**2)", frame)
    fit = jt.fit_formula("y ~ t + I(center(t)**2)", frame)
    assert fit.coef.dtype == np.float32
    expected = np.polyval(np.polyfit(years - 2011, Y, 2), years - 2011)
    np.testing.assert_allclose(fit.dist_at(frame).mu, expected, 1e-3)


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ x | C(id)", "y ~ x:id"])
def test_a_design_that_is_too_large_is_never_built(formula):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(50_000, 2)), columns=["y", "x"])
    frame["id"] = [f"p{number}" for number in range(50_000)]
    with pytest.raises(jt.FitError, match=r"TOO_FEW.*id\)?' has 50,000 levels"):
        jt.fit_formula(formula, frame)
    with pytest.raises(jt.FitError, match=r"id\)?' has 5,000 levels. The limit is 2,000 columns"):
        jt.fit_formula(formula, frame.assign(id=np.resize(frame.id[:5_000], 50_000)))


@pytest.mark.parametrize(
    "terms",
    ["g", "g - 1", "g*h", "g:h", "g:h - 1", "g:x + h:x", "g/h", "(g + h + x)**2", "bs(x, df=4):g"],
)
def test_columns_are_counted_as_formulaic_makes_them(terms):
    frame = FRAME.assign(h=np.resize(["p", "q", "r", "s"], 12)).astype({"g": object, "h": object})
    parsed = parsing.parse_formula(f"y ~ {terms}", list(frame))
    factors = designs.evaluate_formula(parsed, FrameReader(frame), ROW).factors
    values = {text: factor.values for text, factor in factors.items()}
    expected = formulaic.model_matrix(terms, frame).shape[1]
    assert designs.count_columns(parsed.equations[0], values) == expected


def joined(operator, prefix, count):
    return operator.join(f"{prefix}{number}" for number in range(count))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (joined("*", "x", 20), r"operator \* multiplies out to over 25,000"),
        ("x0 | .**30", r"operator \*\* multiplies out"),
        ("((.)^2)^1000000000", r"operator \^ multiplies out"),
        (".:.:.:.", "operator : multiplies out"),
        (joined(":", "g", 25), "'g0:g1:.*' multiplies out"),
        (joined(" %in% ", "g", 25), "'g24:g23:.*' multiplies out"),
        ("poly(x0, 100000)", r"'poly\(x0, 100000\)' makes at least 100,000 columns"),
        ("x0 | bs(x0, df=10**8)", "'bs.* makes at least 100,000,000 columns"),
        ("cr(x0, 2500)", "'cr.* The limit is 2,000 columns"),
        ("cc(x0, knots=np.linspace(0, 1, 10**5))", "'cc.* makes at least 100,000 columns"),
        ("hashed(g0, levels=10**9)", "'hashed.* has 1,000,000,000 levels"),
        ("hashed(g0, 2000):hashed(g1, 2000)", "makes 4,000,001 columns"),
        ("C(x0, contr.poly)", "has 3,000 levels"),
        ("C(x0.round(3), contr.poly)", "levels, and its contrasts are not finite"),
    ],
)
def test_a_formula_that_would_take_too_long_is_refused(terms, message):
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.random((3000, 20))).add_prefix("x")
    labels = pd.DataFrame(rng.choice(["a", "b"], (3000, 25))).add_prefix("g")
    with refused_at_once(message) as error:
        jt.fit_formula(f"y ~ {terms}", numbers.join(labels).assign(y=1.0))
    assert error.type is jt.FitError


@pytest.mark.parametrize(
    "terms",
    [
        "(c + a:b + b + d)**6",
        "(a + b)^1 + (c + d + a)^2",
        "a*b*c*a - a:b",
        "(b + a):(a + c):2",
        "(a + b)/(c*d) + c %in% d",
        ".**2 - (. - a)**2 - 1",
    ],
)
def test_operators_give_the_terms_of_formulaic(terms):
    context = {"__formulaic_variables_available__": list("abcd")}
    expected = formulaic.Formula.from_spec(f"y ~ {terms}", context=context).rhs
    found = parsing.parse_formula(f"y ~ {terms}", list("yabcd")).equations
    assert found == (parsing.plain_terms(expected),)


def test_a_high_power_of_few_terms_is_their_product():
    (design,), *_ = code("y ~ (x + I(x > 4))**30")
    assert_close(design, np.c_[X, X > 4, X * (X > 4)])
