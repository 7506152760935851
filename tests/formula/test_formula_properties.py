"""One table gives one fit, and a row's prediction depends on that row alone.

The formulas are drawn from `TERMS`. Each term has beside it columns that span what it should, made
by NumPy alone. Without bounds the fit is then least squares on those columns.
"""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import jaxtrunc as jt
from support.frame_forms import FORMS

NUM_ROWS = 96
RNG = np.random.default_rng(19)
TABLE = pd.DataFrame(
    {
        "y": RNG.normal(20, 3, NUM_ROWS).round(2),
        "x": RNG.uniform(0.5, 9, NUM_ROWS).round(3),
        "x.1": RNG.normal(size=NUM_ROWS).round(3),
        "age": RNG.integers(18, 100, NUM_ROWS),  # int8 where a form narrows it
        "school": RNG.integers(8, 20, NUM_ROWS),
        "kids": RNG.integers(0, 3, NUM_ROWS),
        "dose": RNG.choice([0.1, 0.7, 2.5], NUM_ROWS),
        "site": RNG.choice(["north", "east", "west"], NUM_ROWS),
        "code": RNG.choice(["10", "20", "90"], NUM_ROWS),
        "urban": RNG.random(NUM_ROWS) < 0.5,
    }
)
# These rows lack a value in a column of each kind, and `unused` lacks one in every other row.
GAPS = {
    "x": 3,
    "x.1": 4,
    "age": 5,
    "kids": 6,
    "dose": 7,
    "site": 8,
    "code": 9,
    "urban": 10,
    "y": 11,
}
GAPPY = TABLE.astype({"urban": object}).assign(unused=np.resize([1.5, np.nan], NUM_ROWS))
for name, row in GAPS.items():
    GAPPY[name] = GAPPY[name].mask(GAPPY.index == row)
GAPPY = GAPPY.astype({"age": "Int64", "kids": "Int64", "urban": "boolean"})


def dummies(column):
    return [column == level for level in np.unique(column)]


def splines(x):
    knots = np.r_[[x.min()] * 4, np.median(x), [x.max()] * 4]
    return BSpline.design_matrix(x.to_numpy(), knots, 3).toarray().T


# For each term: the columns that it reads, and a function of those that gives its span.
TERMS = {
    "x": ("x", lambda x: [x]),
    "np.log(x)": ("x", lambda x: [np.log(x)]),
    "I(center(x) * center(x))": ("x", lambda x: [(x - x.mean()) ** 2]),
    "bs(x, df=4)": ("x", splines),
    "I(x > 4)": ("x", lambda x: [x > 4]),
    "`x.1`": ("x.1", lambda x: [x]),
    "scale(`x.1`)": ("x.1", lambda x: [x]),
    "poly(`x.1`, 2)": ("x.1", lambda x: [x, x**2]),
    "np.where(Q('x.1') > 0, 1, 0)": ("x.1", lambda x: [x > 0]),
    "I(age**2)": ("age", lambda age: [age**2]),
    "np.log(age)": ("age", lambda age: [np.log(age)]),
    "age:school": ("age school", lambda age, school: [age * school]),
    "I(age // 10 - 2 * school)": ("age school", lambda age, school: [age // 10 - 2 * school]),
    "kids": ("kids", lambda kids: [kids]),
    "C(kids)": ("kids", dummies),
    "C(kids, contr.treatment(2))": ("kids", dummies),
    "dose": ("dose", lambda dose: [dose]),
    "C(dose)": ("dose", dummies),
    "I(dose == 0.1)": ("dose", lambda dose: [dose == 0.1]),
    "site": ("site", dummies),
    "C(site, contr.sum)": ("site", dummies),
    "site:school": ("site school", lambda site, school: [x * school for x in dummies(site)]),
    "I(site == 'east')": ("site", lambda site: [site == "east"]),
    "code": ("code", dummies),
    "code*urban": ("code urban", lambda code, urban: dummies(code + urban.astype(str))),
    "urban": ("urban", lambda urban: [urban]),
    "C(urban)": ("urban", lambda urban: [urban]),
    "I(~urban)": ("urban", lambda urban: [urban]),
}


def draw_formulas(rng):
    """Each term once, beside up to three others that read other columns."""
    formulas = []
    for term in rng.permutation(list(TERMS)).tolist():
        read = set(TERMS[term][0].split())
        for terms in formulas:
            if len(terms) < 4 and not read & columns_read_by(terms):
                terms.append(term)
                break
        else:
            formulas.append([term])
    return [tuple(terms) for terms in formulas]


def columns_read_by(terms):
    return {name for term in terms for name in TERMS[term][0].split()}


def least_squares(terms, table):
    """The fitted values, and the estimate of sigma."""
    columns = [np.ones(len(table))]
    for term in terms:
        names, span = TERMS[term]
        columns.extend(span(*(table[name] for name in names.split())))
    design = np.array(columns, float).T
    mu = design @ np.linalg.lstsq(design, table.y, rcond=1e-10)[0]
    return mu, np.sqrt(np.mean((table.y - mu) ** 2))


def complete_rows(terms):
    gaps = [GAPS[name] for name in {"y", *columns_read_by(terms)} if name in GAPS]
    return TABLE.drop(gaps)


@functools.cache
def fit_in_form(terms, form):
    return jt.fit_formula(f"y ~ {' + '.join(terms)}", FORMS[form](GAPPY), drop_missing=True)


def drawn(seed, *marks):
    formulas = draw_formulas(np.random.default_rng(seed))
    return [pytest.param(terms, id=" + ".join(terms), marks=marks) for terms in formulas]


many_formulas = pytest.mark.parametrize(
    "terms", [*drawn(0), *drawn(1, pytest.mark.slow), *drawn(2, pytest.mark.slow)]
)


@pytest.mark.slow
@many_formulas
def test_one_table_gives_one_fit(terms):
    first, rows = fit_in_form(terms, "NumPy"), complete_rows(terms)
    mu, sigma = least_squares(terms, rows)
    assert first.n == len(rows)
    np.testing.assert_allclose(first.dist_at(rows).mu, mu, 1e-8)
    np.testing.assert_allclose(first.sigma, sigma, 1e-8)
    for form in FORMS:
        fit = fit_in_form(terms, form)
        assert (fit.names, fit.n) == (first.names, first.n), form
        np.testing.assert_array_equal(fit.coef, first.coef, form, strict=True)
        np.testing.assert_array_equal(fit.covariance, first.covariance, form, strict=True)


@many_formulas
def test_any_rows_in_any_form_are_predicted_as_in_the_whole(terms):
    rng, rows = np.random.default_rng(0), complete_rows(terms)
    mu, _ = least_squares(terms, rows)
    for fitted_form, form in zip(FORMS, rng.permutation(list(FORMS)), strict=True):
        fit = fit_in_form(terms, fitted_form)
        before = pickle.dumps(fit)
        for size in (1, 5):
            chosen = rng.choice(len(rows), size)
            new = FORMS[form](rows.iloc[chosen][rng.permutation(rows.columns)])
            np.testing.assert_allclose(fit.dist_at(new).mu, mu[chosen], 1e-8, err_msg=form)
        assert pickle.dumps(fit) == before


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ site + center(x) | site + center(x)",
        pytest.param("y ~ age + cr(x, df=3) - 1 | C(kids, contr.sum)", marks=pytest.mark.slow),
        pytest.param("y ~ hashed(age, levels=3) - 1 | code + scale(age)", marks=pytest.mark.slow),
    ],
)
def test_both_properties_hold_with_bounds_and_scale_terms(formula):
    rng, table = (
        np.random.default_rng(1),
        TABLE.assign(floor=TABLE.school - 8, count=TABLE.kids + 1),
    )
    fits = [jt.fit_formula(formula, x(table), "floor", weights="count") for x in FORMS.values()]
    whole = fits[0].dist_at(table)
    for fit, form in zip(fits, rng.permutation(list(FORMS)), strict=True):
        np.testing.assert_array_equal(fit.scale_coef, fits[0].scale_coef)
        before, chosen = pickle.dumps(fit), rng.choice(NUM_ROWS, 2)
        dist = fit.dist_at(FORMS[form](table.iloc[chosen]))
        for name in ("mu", "sigma", "lower"):
            np.testing.assert_allclose(getattr(dist, name), getattr(whole, name)[chosen], 1e-12)
        assert pickle.dumps(fit) == before
