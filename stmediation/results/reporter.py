"""Regressions on the sample's rows as statsmodels results, with the errors of the fit's design.

Under a design that statsmodels does not know, the coefficients' covariance is the design's
covariance of the sum of

    H^-1 s_i,

where s_i is row i's score and H is the information (Binder, 1983).
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, mean, take
from stmediation.data.dataset import Dataset
from stmediation.data.design import Design, independent
from stmediation.data.treatment import Level
from stmediation.inference.resampler import Resampler
from stmediation.regression.absorb import Absorber, spans
from stmediation.report.tables.statsmodels_summaries import with_escaped_summaries


class Reporter:
    """Regresses on the rows of some groups, in the frame's order and with its index.

    `columns`, `y` and `treatment` have those rows' variables, outcome and treatment regressors.
    """

    def __init__(self, dataset: Dataset, resampler: Resampler, levels: Sequence[Level]) -> None:
        sample, everyone = dataset.sample, dataset.sample.everyone
        rows = np.concatenate([np.arange(sample.nobs)[sample.rows[level]] for level in levels])
        rows = rows[np.argsort(everyone.position[rows])]
        cells = everyone.cell[rows]

        self.columns = take(everyone.columns, cells)
        self.y = everyone.y[rows] + sample.graph.outcome.low
        self.treatment = {name: x[cells] for name, x in sample.regressors().items()}
        self._rows = rows
        self._index = dataset.frame.index.take(everyone.position[rows])
        self._resampler = resampler
        self._weights = everyone.weights[rows] / everyone.weights[rows].mean()
        self._is_weighted = sample.weighted or not resampler.scheme.plain

        self._errors: dict[str, Any] = {"cov_type": "HC1"} if self._is_weighted else {}
        if sample.clusters is not None:
            groups = np.unique(sample.clusters[rows], return_inverse=True)[1]
            self._errors = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}

    def absorb(
        self,
        name: str,
        y: Array,
        regressors: Mapping[str, Array],
        design: Design,
        index: Array | None = None,
    ) -> Any:
        """Least squares within the design's absorbed levels, about the means, as Stata's areg.

        `index` is as in :meth:`regress`. Returns a statsmodels result.
        """
        if not design.absorbed:
            return self.regress(name, y, regressors, "ols")
        weights = self._weights
        absorber = Absorber(design.absorbed, self.columns)
        within = absorber.within(weights)

        def net(x: Array) -> Array:
            centre = mean(x, weights)
            return np.asarray(within((x - centre)[:, None])[:, 0] + centre)

        varying = {key: net(x) for key, x in regressors.items() if not spans(within, x, weights)}
        index = None if index is None else net(index)
        absorbed = absorber.degrees(weights)
        return self.regress(name, net(y), varying, "ols", absorbed=absorbed, index=index)

    def net_of_levels(self, index: Array, regressors: Mapping[str, Array], design: Design) -> Array:
        """A linear predictor's projection on the regressors, given the absorbed levels, (rows,)."""
        if not design.absorbed:
            return index
        weights = self._weights
        within = Absorber(design.absorbed, self.columns).within(weights)
        scaled = [x / (np.ptp(x) or 1) for x in regressors.values()]
        matrix = np.column_stack([index, *scaled])
        net = within(matrix - mean(matrix, weights)) * np.sqrt(weights)[:, None]
        slopes = np.linalg.lstsq(net[:, 1:], net[:, 0], rcond=1e-6)[0]
        line = matrix[:, 1:] @ slopes
        return np.asarray(line + mean(index - line, weights))

    def regress(
        self,
        name: str,
        y: Array,
        regressors: Mapping[str, Array],
        family: str,
        *,
        offset: Array | None = None,
        absorbed: int = 0,
        index: Array | None = None,
        line: Array | None = None,
    ) -> Any:
        """A statsmodels result. Columns that the others span are left out, as in R.

        `absorbed` is the degrees of freedom that fixed effects took. Given the linear predictor
        `index` of a model that is fitted already, nothing is fitted: the coefficients are those of
        its projection on the regressors, or of `line`'s, and the rest of it is the offset.
        """
        exog = pd.DataFrame(dict(regressors), index=self._index)
        exog = exog.loc[:, independent(exog.to_numpy())]
        exog.insert(0, "Intercept", 1.0, allow_duplicates=True)
        endog = pd.Series(y, index=self._index, name=name)

        params = None
        if index is not None:
            params = self._projection(index if line is None else line, exog.to_numpy())
            offset = index - exog.to_numpy() @ params
        if family == "ols":
            endog = endog if offset is None else endog - offset
            return with_escaped_summaries(self._least_squares(endog, exog, params, absorbed))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the fit has warned of separation already
            return with_escaped_summaries(self._glm(endog, exog, params, family, offset))

    def _projection(self, y: Array, matrix: Array) -> Array:
        """The weighted least-squares coefficients, (columns,)."""
        roots, scales = np.sqrt(self._weights), np.linalg.norm(matrix, axis=0)
        scaled = np.linalg.lstsq(matrix / scales * roots[:, None], y * roots, rcond=None)[0]
        return np.asarray(scaled / scales)

    def _least_squares(
        self, endog: pd.Series, exog: pd.DataFrame, params: Array | None, absorbed: int
    ) -> Any:
        from statsmodels.regression import linear_model as lm

        model = lm.WLS(endog, exog, self._weights) if self._is_weighted else lm.OLS(endog, exog)
        # We do the work of `fit`, whose inverse takes a column in very small units for zero.
        scales = np.linalg.norm(model.wexog, axis=0)
        model.pinv_wexog = np.linalg.pinv(model.wexog / scales) / scales[:, None]
        model.normalized_cov_params = model.pinv_wexog @ model.pinv_wexog.T
        model.wexog_singular_values = np.linalg.svd(model.wexog, compute_uv=False)
        model.rank = len(scales)
        model.df_model = model.rank - 1.0
        model.df_resid = float(len(endog) - model.rank - absorbed)
        if params is None:
            params = model.pinv_wexog @ model.wendog

        kind = lm.RegressionResults if self._is_weighted else lm.OLSResults
        results = kind(model, params, model.normalized_cov_params, **self._errors)
        if not self._resampler.scheme.plain:
            scores = model.wexog * (model.wendog - model.wexog @ params)[:, None]
            self._set_design_errors(results, scores, model.wexog.T @ model.wexog)
        return lm.RegressionResultsWrapper(results)

    def _glm(
        self,
        endog: pd.Series,
        exog: pd.DataFrame,
        params: Array | None,
        family: str,
        offset: Array | None,
    ) -> Any:
        from statsmodels.genmod import families
        from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper

        law = {
            "logit": families.Binomial(),
            "probit": families.Binomial(families.links.Probit()),
            "poisson": families.Poisson(),
        }[family]
        weights = self._weights if self._is_weighted else None
        model = GLM(endog, exog, law, offset, var_weights=weights)
        model.df_model = exog.shape[1] - 1
        model.df_resid = len(endog) - exog.shape[1]
        steps = 100 if params is None else 1  # one step only sets up the model's state
        results = model.fit(params, wls_method="qr", maxiter=steps, **self._errors)._results

        if params is not None:
            model.mu = law.fitted(exog.to_numpy() @ params + offset)
            inverse = _inverse(-model.hessian(params), np.linalg.norm(exog.to_numpy(), axis=0))
            history = results.fit_history
            results = GLMResults(model, params, inverse, 1.0, **self._errors)
            results.method = "penalised"
            results.fit_history = history
        if not self._resampler.scheme.plain:
            scores, information = model.score_obs(results.params), -model.hessian(results.params)
            self._set_design_errors(results, scores, information)
        return GLMResultsWrapper(results)

    def _set_design_errors(self, results: Any, scores: Array, information: Array) -> None:
        """Give a result the design's covariance. `scores` is (rows, coefficients)."""
        resampler = self._resampler
        influence = np.zeros((resampler.sample.nobs, len(information)))
        influence[self._rows] = scores @ _inverse(information, np.sqrt(np.diag(information)))
        results.cov_params_default = resampler.covariance_of_sums(influence)
        results.use_t = True
        results.df_resid_inference = resampler.scheme.df
        results.cov_type = "design"
        replicates = resampler.scheme.describe(resampler.units)
        results.cov_kwds["description"] = f"Standard errors are from {replicates}"
        vars(results).get("_cache", {}).pop("bse", None)


def _inverse(matrix: Array, scales: Array) -> Array:
    """The pseudo-inverse of a symmetric matrix, taken with each variable over its scale."""
    both = np.outer(scales, scales)
    return np.asarray(np.linalg.pinv(matrix / both) / both)
