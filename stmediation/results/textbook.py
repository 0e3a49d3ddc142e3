"""statsmodels' own fit of a textbook regression: one with no curves and no absorbed levels."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.results.reporter import Coefficients

# fmt: off
_STATISTICS = (
    "aic", "bic", "bic_deviance", "bic_llf", "info_criteria", "llf", "llnull", "null_deviance",
    "pseudo_rsquared", "pearson_chi2", "converged", "centered_tss", "uncentered_tss", "ess",
    "mse_model", "mse_resid", "mse_total", "condition_number", "eigenvals", "k_constant",
    "HC0_se", "HC1_se", "HC2_se", "HC3_se", "cov_HC0", "cov_HC1", "cov_HC2", "cov_HC3",
    "normalized_cov_params", "get_robustcov_results", "get_influence", "get_hat_matrix_diag",
)
# fmt: on
# These suppose independent rows, and would pass over weights, clusters and surveys.
_TESTS = ("compare_f_test", "compare_lm_test", "compare_lr_test", "score_test", "outlier_test")
NAMES = (*_STATISTICS, *_TESTS, "get_margeff")


def is_textbook(fit: Coefficients) -> bool:
    """Whether statsmodels can fit the same model. It takes a column in tiny units for zero."""
    if fit.equation.curves or fit.equation.design.absorbed:
        return False
    return bool(np.linalg.matrix_rank(fit.exog) == len(fit.params))


def glm_family(name: str) -> Any:
    """statsmodels' family for a logit, a probit or a Poisson model."""
    from statsmodels.genmod import families

    if name == "poisson":
        return families.Poisson()
    return families.Binomial(families.links.Probit() if name == "probit" else None)


class Textbook:
    """statsmodels' `model` of our regression, whose coefficients have this `covariance`."""

    def __init__(self, fit: Coefficients, covariance: Array) -> None:
        from statsmodels.genmod.generalized_linear_model import GLM
        from statsmodels.regression.linear_model import OLS, WLS

        self._fit = fit
        self._covariance = covariance
        equation, reporter, sample = fit.equation, fit.reporter, fit.equation.dataset.sample
        endog = pd.Series(fit.y, reporter.index, name=equation.name, copy=True)
        exog = fit.exog.copy()
        weights = reporter.weights if sample.weighted else None
        has_exposure = sample.graph.outcome.exposure is not None
        if equation.family == "ols":
            self.model = OLS(endog, exog) if weights is None else WLS(endog, exog, weights)
        else:
            exposure = equation.exposure(reporter.columns) if has_exposure else None
            family = glm_family(equation.family)
            self.model = GLM(endog, exog, family, exposure=exposure, var_weights=weights)
        # statsmodels' marginal effects pass over weights and exposures, and have no t law.
        has_t_law = fit.sandwich.follows_design or fit.sandwich.has_few_clusters
        self._has_margins = not (sample.weighted or has_exposure or has_t_law)

    @cached_property
    def _results(self) -> Any:
        if self._fit.equation.family == "ols":
            return self.model.fit()
        return self.model.fit(self._fit.params.to_numpy())

    @cached_property
    def names(self) -> list[str]:
        """Those of the `NAMES` that statsmodels has, and has right, for this regression."""
        right = [*_STATISTICS]
        if self._fit.sandwich.is_classical:
            right += _TESTS
        if self._has_margins:
            right.append("get_margeff")
        return sorted(set(right).intersection(dir(self._results)))

    def attribute(self, name: str) -> Any:
        """statsmodels' statistic or method of this name."""
        if name != "get_margeff":
            return getattr(self._results, name)
        from statsmodels.genmod.generalized_linear_model import GLMResults

        params = self._fit.params.to_numpy()
        return GLMResults(self.model, params, self._covariance, 1.0).get_margeff
