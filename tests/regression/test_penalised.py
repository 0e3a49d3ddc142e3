"""The penalised regression, against closed forms, statsmodels, scikit-learn and known truth."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.linear_model import LogisticRegression

import stmediation as stm
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.variables import Variable
from stmediation.regression import prior
from stmediation.regression.families import Frequencies, Mean
from stmediation.regression.observations import Observations
from stmediation.regression.penalised import Penalised, least_squares
from stmediation.regression.prior import FOR_A_LAW
from stmediation.regression.terms import Form
from tests.helpers import same
from tests.regression.test_fits import FAMILIES, described


def observed(columns, weights=None, clusters=None):
    design, variables = described(columns)
    rows = np.arange(len(columns[0]))
    weights = np.ones(len(rows)) if weights is None else weights
    return design, Observations.of_cells(list(columns), variables, rows, weights, clusters)


@pytest.mark.parametrize("family", FAMILIES)
def test_with_no_shrunk_term_it_is_statsmodels_glm(family):
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 2, 600))
    y = rng.gamma(2, np.exp(0.4 * x[0] - 0.2 * x[1]))
    y = 1.0 * (y > 2) if family in ("logit", "probit") else y
    weights = rng.uniform(0.5, 1.5, 600)
    design, data = observed(x, weights)

    ours = Penalised(Form(design, curved=False), Mean(family), y, data).full(list(new))

    theirs = sm.GLM(y, sm.add_constant(x.T), FAMILIES[family], var_weights=weights).fit()
    # The ridge against separation is 0.01, beside an information of 100 or more.
    same(ours, theirs.predict(sm.add_constant(new.T)), 1e-3)


@pytest.mark.parametrize("classes", [2, 4])
def test_with_no_shrunk_term_its_frequencies_are_scikit_learns_logit(classes):
    rng = np.random.default_rng(1)
    x, weights = rng.normal(size=(2, 500)), rng.uniform(0.5, 1.5, 500)
    tastes = np.outer(x[0], np.arange(classes) / 2) + rng.gumbel(size=(500, classes))
    codes, (design, data) = tastes.argmax(axis=1), observed(x, weights)

    ours = Penalised(Form(design, curved=False), Frequencies.of_labels(classes), codes, data)

    theirs = LogisticRegression(C=1e9, tol=1e-10, max_iter=1000).fit(x.T, codes, weights)
    same(ours.full(list(x)), theirs.predict_proba(x.T), 1e-4)


def test_it_finds_a_curve_and_a_product_and_leaves_a_line_alone():
    rng = np.random.default_rng(2)
    x, noise = rng.normal(size=(4, 3000)), rng.normal(size=3000)
    design, data = observed(x)
    truth = np.sin(2 * x[0]) + x[1] * x[2]

    curved, straight = (least_squares(Form(design), y + noise, data) for y in (truth, x[0]))

    # Some twenty coefficients on 3,000 rows leave an error near sqrt(20 / 3000) = 0.08.
    assert np.std(curved.full(list(x)) - truth) < 0.13
    assert {"curve(x0)", "x1:x2"} <= {term.name for term in curved.terms}
    assert np.std(straight.full(list(x)) - x[0]) < 0.08


def test_beyond_the_data_a_curve_goes_on_as_a_line():
    rng = np.random.default_rng(3)
    x = rng.uniform(1, 7, size=(1, 2000))
    design, data = observed(x)
    fitted = least_squares(Form(design), x[0] ** 2 + rng.normal(size=2000), data).full

    same(np.diff(fitted([np.array([7.5, 8.0, 8.5])]), 2), 0)


def test_the_noise_of_clusters_is_not_taken_for_curves():
    rng = np.random.default_rng(4)
    cluster = np.arange(2000) // 50
    x, shock = rng.normal(size=(2, 40))[:, cluster]
    y = x + shock + 0.5 * rng.normal(size=2000)

    def freedom(clusters):
        design, data = observed([x], clusters=clusters)
        return sum(part.edf for part in least_squares(Form(design), y, data).shrinkage.values())

    assert freedom(cluster) < freedom(None) / 3


def test_a_blocks_chance_is_that_of_bayes_rule():
    """One coefficient whose estimate is 0.3, with a standard error of 0.1."""
    belief = prior.posterior_of_blocks(np.array([[100.0]]), np.array([[30.0]]), np.array([0.4]))

    spreads = stats.halfcauchy(scale=prior.TYPICAL_PRIOR_SD)
    if_there = spreads.expect(lambda tau: stats.norm.pdf(0.3, scale=np.hypot(tau, 0.1)))
    odds = 0.4 * if_there / (0.6 * stats.norm.pdf(0.3, scale=0.1))
    assert belief.inclusion[0] == pytest.approx(odds / (1 + odds), abs=0.002)


def test_replicates_have_the_posteriors_variance_and_not_only_the_samplings():
    """A ridge that keeps the share k of a mean has the variances k / n, and k^2 / n."""
    rng = np.random.default_rng(5)
    labels, rows = 40, 10
    code = np.arange(labels * rows) % labels
    variable = Variable("g", "nominal", levels=tuple(range(labels)))
    each, ones = np.arange(len(code)), np.ones(len(code))
    data = Observations.of_cells([1.0 * code], [variable], each, ones, None)
    y = 0.3 * rng.normal(size=labels)[code] + rng.normal(size=len(code))
    regression = least_squares(Form(ModelMatrix.of([0], [variable])), y, data, FOR_A_LAW)
    (shrinkage,) = regression.shrinkage.values()
    kept = rows / (rows + shrinkage.penalty)

    def variance(**options):
        weights = rng.multinomial(len(y), ones / len(y), 400)
        fits = np.array([regression.fit(y, w, **options)([np.arange(40.0)]) for w in weights])
        return (fits - fits.mean(axis=1, keepdims=True)).var(axis=0).mean()

    assert variance(replicate=False) == pytest.approx(kept**2 / rows, rel=0.25)
    assert variance() == pytest.approx(kept / rows, rel=0.25)


def test_replicates_of_clusters_within_absorbed_levels_are_fitted_to_the_end():
    """With nothing to shrink, the default is the logit that is named, in every resample too."""
    rng, cluster = np.random.default_rng(0), np.arange(1200) // 10
    a, level = rng.integers(2, size=120)[cluster], cluster // 4
    m, shock = rng.normal(size=1200), rng.normal(size=120)[cluster]
    y = 1 * (0.5 * m + shock + rng.logistic(size=1200) > 0)
    data = {"a": a, "m": m, "y": y, "level": level, "cluster": cluster}

    default, named = (
        stm.Mediation("y ~ a | 1 | level", "m", data, outcome=outcome, transport="shift")
        .fit(n_boot=40, cluster="cluster", rng=0)
        .bse["total"]
        for outcome in ("auto", "logit")
    )

    # The resamples are the same. Stopped early, the default's error is a tenth smaller.
    assert default == pytest.approx(named, rel=0.06)
