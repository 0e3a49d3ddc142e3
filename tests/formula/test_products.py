"""Products of labels, booleans and numbers. The reference is patsy, and least squares on it."""

import pickle
import re
from itertools import product

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf

import stmediation as stm
from stmediation.formula.names import Expression, Names
from stmediation.formula.terms import INTERCEPT, FittedTerms, expand
from tests.helpers import ignoring, point, same

LINEAR = {"outcome": "ols", "transport": "shift"}
A_AS_A_NUMBER = r"\ba(?=:| \*)"  # which patsy is to take as labels, as we do
CONTRASTS = [
    *["Treatment", "Treatment()", "Treatment('q')", "Treatment(reference=-1)"],
    *["Sum", "Sum()", "Sum('p')", "Sum(omit=1)", "Sum(-3)"],
    *["Helmert", "Helmert()", "Diff", "Diff()", "Poly", "Poly([1, 2, 4, 8])"],
    *["levels=['s', 'r', 'q', 'p']", "Sum('q'), levels=['s', 'r', 'q', 'p']", "contrast=Diff"],
    "[[1, 0], [0, 1], [2, 2], [0, 0]]",
]
LABELS = ["g", "C(b)", "C(b, Sum)", "C(k, Treatment(2))", "np.where(x > 0, 'up', 'down')"]
LABELS += [f"C(g, {contrast})" for contrast in CONTRASTS]
BOOLEANS = ["b", "I(x > 0)", "I(~b)", "I((x > 0) & b)", "np.greater(x, 0)", "g.isin(['p', 'r'])"]
SHAPES = [
    *["{}", "0 + {}", "{}:m", "{}:m + m", "{} + m:{}", "{} * m", "{} / m"],
    *["{}:h", "h + {}:h", "{} * h", "0 + {}:h", "{}:h:m", "m + h:m + {}:h:m", "({} + h + m)**2"],
]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    a, (x, u, e) = np.arange(480) % 2, rng.normal(size=(3, 480))
    m = (0.5 + 0.4 * x) * a + u
    return pd.DataFrame(
        {"a": a, "x": x, "m": m, "y": a + m + 0.5 * a * m + e, "b": rng.random(480) < 0.5}
    ).assign(
        g=rng.choice(list("pqrs"), 480), h=rng.choice(list("uvw"), 480), k=rng.integers(1, 4, 480)
    )


def design(text, data):
    expression = Expression(text, Names(list(data), len(data), {}))
    terms = expand(expression.code, expression.decode)
    columns = pd.DataFrame({alias: data[name] for alias, name in expression.names.items()})
    beside = [()] if INTERCEPT in terms else []
    terms = [term for term in terms if term != INTERCEPT]
    fitted = FittedTerms(terms, columns, expression.scope, expression.names, beside=beside)
    regressors = pd.DataFrame(fitted(columns), columns=fitted.names)
    return regressors.assign(Intercept=1.0) if beside else regressors


def assert_same_span(first, second):
    ranks = [np.linalg.matrix_rank(x, tol=1e-7) for x in (first, second, np.c_[first, second])]
    assert len(set(ranks)) == 1, ranks


@pytest.mark.parametrize("factor", LABELS)
def test_labels_have_patsys_columns_and_names(data, factor):
    for shape in SHAPES:
        text = shape.replace("{}", factor)
        ours, theirs = design(text, data), patsy.dmatrix(text, data, return_type="dataframe")
        assert sorted(ours) == sorted(theirs), text
        same(ours[theirs.columns], theirs)


@pytest.mark.parametrize("factor", [*BOOLEANS, "bs(x, df=4)", "cr(x, df=3)", "cc(x, df=3)"])
def test_booleans_and_splines_have_patsys_span(data, factor):
    for shape in SHAPES:
        text = shape.replace("{}", factor)
        ours = design(text, data)
        assert_same_span(ours, patsy.dmatrix(text, data))
        assert np.linalg.matrix_rank(ours) == ours.shape[1], text


def test_patsys_own_contrasts_and_rs_names_are_taken(data):
    own = patsy.Sum("p")  # noqa: F841
    expected = point(data, dag="m", **LINEAR).project("C(g, Sum(0))").params
    projected = point(data, dag="m", **LINEAR).project("C(g, own)")
    same(pickle.loads(pickle.dumps(projected)).params, expected)
    same(design("C(g, contr.helmert)", data), design("C(g, Helmert)", data))


def effects_by_patsy(line, data, result):
    """The mean direct and indirect effects on the controls, from one regression on all rows."""
    fitted, control = smf.ols(line, data).fit(), data[data.a == 0]
    moved = control.assign(**result.counterfactuals[["m"]])
    means = [fitted.predict(rows).mean() for rows in (control, moved, moved.assign(a=1))]
    return np.diff(means)


@pytest.mark.parametrize(
    ("factor", "shape"),
    list(
        product(["b", "I(x > 0)", "C(g, Sum('p'))", "C(g, Poly)"], ["{}:m", "{}:m + m", "{}:h:m"])
    ),
)
def test_a_product_on_a_line_gives_patsys_effects(data, factor, shape):
    terms = shape.replace("{}", factor)
    result = point(data, "y ~ a | b + x + g + h", f"m; y ~ {terms}", **LINEAR)
    expected = effects_by_patsy(f"y ~ a * (b + x + g + h + {terms})", data, result)
    same(result.params[["indirect", "direct"]], expected)


@pytest.mark.parametrize("terms", ["b:x", "b * x", "x + g:x", "b + b:g", "I(x > 0):C(g, Diff)"])
def test_covariates_products_are_patsys_columns(data, terms):
    made = patsy.dmatrix(terms, data, return_type="dataframe").iloc[:, 1:]
    made.columns = [f"c{k}" for k in range(made.shape[1])]
    expected = point(data.join(made), f"y ~ a | {' + '.join(made)}", "m", **LINEAR)
    same(point(data, f"y ~ a | {terms}", "m", **LINEAR).params, expected.params)


def test_a_derived_comparison_is_a_boolean_in_a_product(data):
    lines = ["m; high := x > 0; y ~ high:m", "m; y ~ I(x > 0):m"]
    same(*(point(data, "y ~ a | x", dag, **LINEAR).params for dag in lines))


def test_a_boolean_mediator_may_be_shifted_to_between_its_values(data):
    data = data.assign(b=data.m + data.x > 0)
    boolean = point(data, "y ~ a | x", "b; y ~ b + b:x", **LINEAR)
    number = point(data.assign(b=1.0 * data.b), "y ~ a | x", "b; y ~ b * x", **LINEAR)
    same(boolean.params, number.params)


def test_a_moved_value_outside_every_bin_is_not_put_in_the_first(data):
    data = data.assign(m=data.m.clip(-2, 2))
    with pytest.raises(stm.MediationError, match="undefined at some new or transported"):
        point(data, dag="y ~ pd.cut(m, [-2.1, 0, 2.1])", **LINEAR)


# Products with the treatment


@pytest.mark.parametrize(
    "terms", ["a * m", "a:m", "C(a) * m", "m + a:x", "m + a:g", "a * m * b", "m + a:I(m**2)"]
)
@pytest.mark.parametrize("outcome", ["ols", "auto"])
def test_shared_slopes_keep_a_product_on_the_outcomes_line(data, terms, outcome):
    options = {"outcome": outcome, "transport": "shift", "slopes": "shared"}
    result = point(data, "y ~ a | x + g + b", f"y ~ {terms}", **options)
    line = f"y ~ C(a) + x + g + b + {re.sub(A_AS_A_NUMBER, 'C(a)', terms)}"
    same(result.params[["indirect", "direct"]], effects_by_patsy(line, data, result))


@pytest.mark.parametrize(
    ("formula", "line"),
    [
        ("y ~ a | x + g", "m ~ a * x"),
        ("y ~ arm | x + g", "m ~ I(arm == 'drug'):x"),
        ("y ~ I(a > 0.5) | x + g", "m ~ I(a > 0.5) * x"),
        ("y ~ a | x | g", "m ~ a * x"),
    ],
)
def test_shared_slopes_keep_a_product_on_a_mediators_line(data, formula, line):
    data = data.assign(arm=np.where(data.a, "drug", "base"))
    result = point(data, formula, line, slopes="shared", **LINEAR)
    first, control = smf.ols("m ~ a * x + g", data).fit().params, data[data.a == 0]
    same(result.counterfactuals.m - control.m, first["a"] + first["a:x"] * control.x)


def test_the_default_law_keeps_a_product_under_shared_slopes(data):
    result = point(data, "y ~ a | x", "m ~ a * x", slopes="shared")
    first, control = smf.ols("m ~ a * x", data).fit(), data[data.a == 0]
    slope = np.polyfit(control.x, result.counterfactuals.m - control.m, 1)[0]
    assert abs(slope - first.params["a:x"]) < first.bse["a:x"] / 2  # which is over 4 errors from 0


@pytest.mark.parametrize("factor", ["h", "C(h, Sum)", "I(h == 'w')"])
def test_several_levels_keep_a_product_under_shared_slopes(data, factor):
    result = point(data, "y ~ h | x", f"m ~ {factor}:x", control="u", slopes="shared", **LINEAR)
    first = smf.ols(f"m ~ h + x + {factor}:x", data).fit()
    slope, control = smf.ols("y ~ h + x + m", data).fit().params["m"], data[data.h == "u"]
    for level in "vw":
        change = first.predict(control.assign(h=level)) - first.predict(control)
        same(result.params[f"{level}: indirect"], slope * change.mean())


@pytest.mark.parametrize("slopes", [None, "shared"])
@pytest.mark.parametrize(
    "line", ["m ~ {} * x", "y ~ {} * m", "m ~ {0} + I({0}**2)", "m; z := {} * m"]
)
def test_a_dose_that_is_an_expression_has_the_terms_of_its_column(data, line, slopes):
    data = data.assign(raw=np.exp(data.a + data.k / 3), dose=data.a + data.k / 3)
    with ignoring(stm.OverlapWarning):
        expression, column = (
            point(data, f"y ~ continuous({each}) | x", line.format(each), slopes=slopes, **LINEAR)
            for each in ("np.log(raw)", "dose")
        )
    same(expression.params, column.params, 1e-7)


def test_subgroups_have_their_own_written_products_under_shared_slopes(data):
    groups = point(data, dag="y ~ a * m", slopes="shared", **LINEAR).by("b")
    same(groups.params[True], point(data[data.b], dag="m", **LINEAR).params)


@pytest.mark.parametrize(
    ("formula", "dag", "message"),
    [
        ("y ~ I(k > 1)", "m ~ k", "is not the treatment"),
        ("y ~ I(k > 1)", "y ~ m + bs(k, df=3)", "is not the treatment"),
        ("y ~ continuous(np.log(k))", "m ~ k", "is not the treatment"),
        ("y ~ a", "m ~ a.shift()", "is not the treatment"),
        ("y ~ a | 1 | g", "m ~ a * g", "'g' is a fixed effect"),
    ],
)
def test_a_term_in_the_treatment_that_cannot_be_fitted_is_refused(data, formula, dag, message):
    with pytest.raises(stm.MediationError, match=message):
        stm.Mediation(formula, dag, data)
