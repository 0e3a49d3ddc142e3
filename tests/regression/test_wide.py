"""Wide regressions: their shortcuts against the plain computation, and what they still find."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

import stmediation as stm
from benchmarks import wide
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.variables import Variable
from stmediation.regression.absorb import Absorber
from stmediation.regression.families import Frequencies, Indices, Mean
from stmediation.regression.glm import Basis
from stmediation.regression.label_curvature import label_curvature
from stmediation.regression.observations import Observations
from stmediation.regression.penalised import Penalised, least_squares
from stmediation.regression.prior import FOR_A_LAW
from stmediation.regression.screening import Candidates, ScoreTests
from stmediation.regression.terms import Form, candidates, terms_and_products
from tests.helpers import ignoring, same
from tests.regression.test_penalised import observed


def labelled(name, levels, **facts):
    return Variable(name, "nominal", levels=tuple(range(levels)), **facts)


def rows_of(columns, variables):
    rows = np.arange(len(columns[0]))
    columns = [column.astype(float) for column in columns]
    return Observations.of_cells(columns, variables, rows, np.ones(len(rows)), None)


def every_kind(rng, n=300):
    """Three arms, two numbers, a dummy and four labels."""
    columns = [rng.integers(3, size=n), *rng.normal(size=(2, n)), rng.integers(2, size=n)]
    variables = [Variable.of_numbers(f"x{k}", 1.0 * x) for k, x in enumerate(columns)]
    variables = [labelled("arm", 3), *variables[1:], labelled("town", 4)]
    data = rows_of([*columns, rng.integers(4, size=n)], variables)
    return Form(ModelMatrix.of(range(5), variables), treatment=0), data


def test_the_products_statistics_are_raos_on_their_own_columns():
    rng = np.random.default_rng(0)
    form, data = every_kind(rng)
    scores, variances = rng.normal(size=(3, 300)), rng.uniform(1, 2, (3, 300))
    _, products = terms_and_products(form, data.columns, data.weights, data.variables)
    chosen, indices = np.arange(1, len(products.orders), 2), Indices(np.array([0, 2]))

    tests = ScoreTests(data.columns, scores, variances, variances)
    together = tests.of_products(products, chosen, indices)

    terms = [products.term(k) for k in chosen]
    matrices = [term.matrix(data.columns) for term in terms]
    same(together, [((scores @ x) ** 2 / (variances @ x**2))[[0, 2]].sum() for x in matrices])
    same(products.widths[chosen], [term.width for term in terms])


def test_every_pair_has_its_products_and_each_counts_toward_multiplicity():
    form, data = every_kind(np.random.default_rng(1))

    terms = candidates(form, data.columns, data.weights, data.variables)
    counted = Candidates(form, Mean("ols"), data).by_order

    # Two numbers have 2 x 2 products. Each has two with each other variable, and those have one.
    pairs = [term for term in terms if len(set(term.inputs) - {0}) == 2]
    assert Counter(0 in term.inputs for term in pairs) == {False: 13, True: 13}
    assert counted == Counter(term.order for term in terms if not term.linear and term.order <= 4)


@pytest.mark.slow
def test_a_product_and_a_curve_are_found_among_a_hundred_numbers():
    rng = np.random.default_rng(2)
    x, noise = rng.normal(size=(100, 2000)), rng.normal(size=2000)
    design, data = observed(x)

    # Each has a z of over 10, where the best of 20,000 idle terms has one of about 4.
    fitted = least_squares(Form(design), 0.3 * x[17] * x[83] + 0.2 * x[55] ** 2 + noise, data)

    assert {term.name for term in fitted.terms[:2]} == {"x17:x83", "curve(x55)"}


def test_the_curvature_of_many_labels_is_statsmodels_hessian():
    rng = np.random.default_rng(3)
    x, codes = sm.add_constant(rng.normal(size=(200, 2))), np.arange(200) % 9
    coef = rng.normal(size=(3, 8))
    probabilities = special.softmax(np.column_stack([np.zeros(200), x @ coef]), axis=1)
    label, column = np.divmod(np.arange(3, 27), 3)  # the first label is statsmodels' base

    ours = label_curvature(x.T, probabilities.T, np.full(200, 2.0), column, label)

    same(ours, -2 * sm.MNLogit(codes, x).hessian(coef.ravel(order="F")))


def test_many_labels_get_the_same_fit_as_by_pairs(monkeypatch):
    rng = np.random.default_rng(4)
    x = rng.normal(size=(1, 600))
    codes = (np.outer(x[0] ** 2, np.arange(9) / 9) + rng.gumbel(size=(600, 9))).argmax(axis=1)
    design, data = observed(x)

    def fit():
        response = Frequencies.of_labels(9)
        return Penalised(Form(design), response, codes, data, budget=FOR_A_LAW).full(list(x))

    usual = fit()
    monkeypatch.setattr("stmediation.regression.label_curvature._MANY_LABELS", np.inf)

    same(fit(), usual)


@pytest.mark.parametrize("differ", [False, True])
def test_many_arms_get_their_own_frequencies_only_if_those_differ(differ):
    rng = np.random.default_rng(5)
    arm = np.arange(5000) % 25
    # Every arm has the mean 1. If they differ, the odd ones have the middle value twice as often.
    middle = np.where(differ & (arm % 2 == 1), 0.6, 0.3)
    value = np.where(rng.random(5000) < middle, 1, 2 * rng.integers(2, size=5000))
    data = rows_of([arm], [labelled("arm", 25)])
    groups = [Indices(np.array([0])), Indices(np.array([1]), prior_order=2, treatment_only=True)]
    response = Frequencies(np.array([[-1.0, 0, 1], [-1, 2, -1]]), groups)

    form = Form(ModelMatrix.of([0], data.variables), treatment=0, curved=False)
    fitted = Penalised(form, response, value, data, budget=FOR_A_LAW)

    assert fitted.is_constant != differ
    # A share in 200 rows has an error of 0.035, and the largest of 25 is about 2.3 times that.
    same(fitted.full([np.arange(25.0)])[:, 1], middle[:25], 0.12)


@pytest.mark.slow
def test_only_a_term_of_over_a_hundred_columns_is_a_large_basis():
    data = wide.tensor(n=600).data
    formula = "y ~ a | bs(x, df=60) + bs(w, df=60) + te(cr(x * w, df=11), cr(x - w, df=11))"

    with ignoring(stm.MediationWarning):
        variables = stm.Mediation(formula, "m", data)._dataset.sample.graph.variables

    assert {each.name[:2] for each in variables if each.basis_of} == {"te"}
    assert all(each.basis_of for each in variables if each.name.startswith("te"))


def test_a_large_basis_leaves_curves_and_products_to_the_variable_that_it_is_made_of():
    _, data = observed(np.random.default_rng(6).normal(size=(4, 100)))
    variables = [*(replace(x, basis_of=(3,)) for x in data.variables[:2]), *data.variables[2:]]
    form = Form(ModelMatrix.of(range(3), variables))

    terms = candidates(form, data.columns, data.weights, variables)

    assert [term.name for term in terms if {0, 1} & {*term.inputs}] == ["x0", "x1"]
    assert {"x3", "curve(x3)", "x2:x3"} <= {term.name for term in terms}


@pytest.mark.slow
def test_a_large_basis_still_lets_a_confounder_moderate_the_effects():
    job = wide.moderated_tensor(df=11, n=3000)

    with ignoring(stm.MediationWarning):
        effects = job.fit(n_boot=0).params

    # Among the controls the effects are 0.5 (1 + x) and 2x, with errors of about 0.05 and 0.06.
    x = job.data.x[job.data.a == 0].mean()
    same(effects["indirect"], 0.5 * (1 + x), 3 * 0.05)
    same(effects["direct"], 2 * x, 3 * 0.06)


def test_sums_by_level_are_the_same_in_blocks():
    rng = np.random.default_rng(7)
    variables = [labelled("firm", 40, fixed=True), labelled("year", 5, fixed=True)]
    columns = [1.0 * rng.integers(size, size=100) for size in (40, 5)]
    absorber = Absorber(ModelMatrix.of([0, 1], variables).absorbed, columns)
    values, totals = rng.normal(size=(100, 3)), np.zeros((45, 3))

    for rows in (slice(0, 30), slice(30, 100)):
        absorber.add_sums(totals, values[rows], rows)

    dummies = np.hstack([np.eye(40)[columns[0].astype(int)], np.eye(5)[columns[1].astype(int)]])
    same(totals, dummies.T @ values)


def test_a_step_is_the_same_in_blocks_and_by_a_search_of_the_weights(monkeypatch):
    rng = np.random.default_rng(8)
    x = rng.normal(size=(1, 1500))
    y = 5 * (x[0] > 0.3) + rng.normal(size=1500)

    def steps(weights):
        design, data = observed(x, weights)
        return [
            term.name for term in least_squares(Form(design), y, data).terms if ">" in term.name
        ]

    usual = steps(np.ones(1500))
    monkeypatch.setattr("stmediation.arrays.BLOCK_ENTRIES", 5000)

    assert len(usual) == 1
    assert steps(np.ones(1500)) == usual
    assert steps(np.full(1500, 1 + 1e-9)) == usual


def test_a_smoother_gives_statsmodels_fitted_values():
    rng = np.random.default_rng(9)
    x, y, weights = rng.integers(4, size=(2, 80)) / 2, rng.normal(size=80), rng.uniform(1, 2, 80)
    design, data = observed(x)

    smoother = Basis(design, data.columns, weights, data.variables).smoother(weights)

    same(smoother(y), sm.WLS(y, sm.add_constant(x.T), weights).fit().fittedvalues)
