"""Linear hypotheses. The references are patsy's reading of them, and statsmodels' tests."""

import random

import numpy as np
import patsy
import pytest
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.regression.linear_model import OLS

import stmediation as stm
from stmediation.formula.hypotheses import read_hypotheses
from tests.helpers import same, toy

LABELS = ["indirect", "direct", "indirect[m]", "indirect[my col]", "C(g)[T.q]:I(x > 0)", "f: total"]
LINEAR = {"outcome": "ols", "transport": "shift"}


def assert_read_as_by_patsy(hypothesis):
    expected = patsy.DesignInfo(LABELS).linear_constraint(hypothesis)
    matrix, null = read_hypotheses(hypothesis, LABELS)
    same(matrix, expected.coefs)
    same(null, expected.constants.ravel())


@pytest.mark.parametrize(
    "hypothesis",
    [
        "indirect = direct = 0",
        "(0 = indirect) = direct = indirect[m]",
        "indirect = -0.5",
        "-indirect=+.5, direct - 05",
        "2*indirect - direct/3 = 1e-2",
        "(indirect[m] + indirect[my col]) / 2 = -(direct - 1E+1)",
        "(indirect = 1), (direct, f: total = 2)",
        "C(g)[T.q]:I(x > 0) * -2 =\n 1",
        ["indirect = 1, direct", "indirect[m] = direct = 3"],
        {"indirect[m]": -1, 0: 2.5},
        np.arange(6),
        np.eye(6)[:2],
        (np.eye(6)[:2], [1, 2]),
        (np.eye(6)[:2], np.array([[1], [2]])),
        (np.arange(6), None),
        patsy.DesignInfo(LABELS).linear_constraint("direct = 2"),
    ],
)
def test_a_hypothesis_is_read_as_patsy_reads_it(hypothesis):
    assert_read_as_by_patsy(hypothesis)


def test_random_arithmetic_is_read_or_refused_as_by_patsy():
    choose = random.Random(0).choice

    def side(depth):
        if depth == 0:
            return choose([*LABELS, "2", "0.5", "3e-1", "(-4)"])
        form = choose(["{} + {}", "{}-{}", "{} * {}", "({}) / 8", "(-{})", "({})"])
        return form.format(side(depth - 1), side(choose(range(depth))))

    read = 0
    for _ in range(400):
        form = choose(["{}", "{} = {}", "{} = {} = {}", "{} = {}, {}"])
        text = form.format(*(side(choose(range(4))) for _ in range(3)))
        try:
            patsy.DesignInfo(LABELS).linear_constraint(text)
        except patsy.PatsyError:
            with pytest.raises(stm.MediationError, match="Cannot read"):
                read_hypotheses(text, LABELS)
        else:
            assert_read_as_by_patsy(text)
            read += 1
    assert 100 < read < 300


@pytest.mark.parametrize(
    "hypothesis",
    [
        *["", "1 = 1", "indirect =", "indirect / 0", "indirect > 0", "indirect ** 2", "2 direct"],
        *["indirectly", "indirect(direct)", "(indirect, direct) = 0", "direct = 1e999"],
        *[None, [], {}, {9: 0}, {"direct": "none"}, (np.eye(6), [1, 2]), np.zeros(6)],
    ],
)
def test_what_is_no_linear_hypothesis_is_refused(hypothesis):
    with pytest.raises(stm.MediationError, match="Cannot read the hypothesis"):
        read_hypotheses(hypothesis, LABELS)


def test_a_label_may_begin_with_a_number_or_a_sign():
    labels = ["-1: total", "1: total", "11: total", "0.1: total"]
    matrix, null = read_hypotheses("-1: total - 1: total = 2*11: total + 0.1: total - 1", labels)
    same(matrix, [[1, -1, -2, -1]])
    same(null, [-1])


@pytest.fixture(scope="module")
def in_statsmodels(result):
    """A statsmodels result that has the same estimates and covariance."""
    model = OLS(np.zeros(7), result.cov_params().reset_index(drop=True))
    theirs = LikelihoodModelResults(model, result.params.to_numpy(), result.cov_params().to_numpy())
    theirs.df_resid = np.inf
    return theirs


@pytest.mark.parametrize("factor", [None, 4])
def test_the_tests_are_statsmodels_on_the_same_covariance(result, in_statsmodels, factor):
    text = "indirect[m] = 2 * indirect[k] = 0.3, direct = -0.5"
    options = {"cov_p": factor and factor * result.cov_params().to_numpy()}
    ours, theirs = (each.t_test(text, **options) for each in (result, in_statsmodels))
    same(ours.summary_frame(), theirs.summary_frame())
    for more in ({}, {"df_constraints": 2}, {"invcov": np.diag([1, 2, 3])}, {"scalar": False}):
        more = {"scalar": True, **options, **more}
        ours, theirs = (each.wald_test(text, **more) for each in (result, in_statsmodels))
        assert np.shape(ours.statistic) == np.shape(theirs.statistic)
        same(ours.statistic, theirs.statistic)
        same(ours.pvalue, theirs.pvalue)


def test_the_t_and_f_laws_tend_to_the_normal_and_the_chi_square(result):
    text = "indirect[m] = 0.5, direct = 1"
    same(result.t_test(text, use_t=True).pvalue, result.t_test(text).pvalue)
    f, chi2 = result.wald_test(text, use_f=True), result.wald_test(text)
    same([f.fvalue, f.pvalue], [chi2.statistic / 2, chi2.pvalue])


def test_a_ratios_own_covariance_gives_its_own_test():
    ratios = stm.Mediation("k ~ a", "m", toy(), **LINEAR).fit(n_boot=20, rng=0).ratios()
    text = "direct = 1.2, indirect = direct"
    same(ratios.t_test(text, ratios.cov_params()).statistic, ratios.t_test(text).statistic)


def test_hypotheses_that_contradict_each_other_are_refused(result):
    with pytest.raises(stm.MediationError, match="contradict"):
        result.wald_test("indirect = direct = total = 1")
    implied = result.wald_test("indirect = direct = 1, total = 2")
    same(implied.statistic, result.wald_test("indirect = direct = 1").statistic)


def test_a_pooled_row_keeps_its_own_degrees_of_freedom():
    data, fits = toy(), []
    for seed in range(3):  # the frames differ in the indirect effect, and not in the total
        frame = data.assign(m=data.m + 0.2 * seed * data.a)
        fits.append(stm.Mediation("y ~ a", "m", frame, **LINEAR).fit(n_boot=20, rng=seed))
    pooled, rows = stm.pool(fits), ["indirect", "total"]
    assert pooled.df.indirect < pooled.df.total / 2

    test, z = pooled.t_test(rows), pooled.tvalues[rows]
    same(test.pvalue, 2 * stats.t.sf(abs(z), pooled.df[rows]))
    same(test.conf_int(), pooled.conf_int().loc[rows])
    assert "c1" in str(test)
    same(pooled.t_test(rows, use_t=False).pvalue, 2 * stats.norm.sf(abs(z)))
