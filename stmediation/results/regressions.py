"""The regressions that are reported, refitted by statsmodels on the sample's rows."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, mean, take
from stmediation.data import sharing
from stmediation.data.dataset import Dataset
from stmediation.data.design import Design, independent
from stmediation.data.frame import Frame
from stmediation.data.treatment import OBSERVED, Level
from stmediation.effects.estimator import Fit
from stmediation.inference.resampler import Resampler
from stmediation.regression.absorb import Absorber, spans
from stmediation.regression.glm import Fitted
from stmediation.structural.flexible import Flexible, Predict
from stmediation.structural.outcome_models import Glm


class Reporter:
    """Some or all of the sample's rows, in the frame's order and with its index."""

    def __init__(self, dataset: Dataset, resampler: Resampler, levels: Sequence[Level]) -> None:
        sample, rows, clusters = dataset.sample, dataset.sample.everyone, dataset.sample.clusters
        kept = np.concatenate([np.arange(sample.nobs)[sample.rows[level]] for level in levels])
        kept = kept[np.argsort(rows.position[kept])]
        self.columns, self.y = (
            take(rows.columns, rows.cell[kept]),
            rows.y[kept] + sample.graph.outcome.low,
        )
        self.treatment = {name: x[rows.cell[kept]] for name, x in sample.regressors().items()}
        self._index = dataset.frame.index.take(rows.position[kept])
        self._weights, self._rows, self._resampler = None, kept, resampler
        self._errors: dict[str, Any] = {}
        if sample.weighted or not resampler.scheme.plain:
            self._weights = rows.weights[kept] / rows.weights[kept].mean()
            self._errors = {"cov_type": "HC1"}
        if clusters is not None:
            groups = np.unique(clusters[kept], return_inverse=True)[1]
            self._errors = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}

    def _by_design(self, fitted: Any, scores: Array, information: Array) -> Any:
        """The result with the design's errors, where statsmodels does not know that design."""
        resampler, results = self._resampler, fitted._results
        scales = np.sqrt(np.diag(information))
        influence = np.zeros((resampler.sample.nobs, len(scales)))
        influence[self._rows] = (
            scores / scales @ np.linalg.pinv(information / np.outer(scales, scales)) / scales
        )
        results.cov_params_default = resampler.covariance_of_sums(influence)
        results.use_t, results.df_resid_inference = True, resampler.scheme.df
        results.cov_type = "design"
        results.cov_kwds["description"] = (
            f"Standard errors are from {resampler.scheme.describe(resampler.units)}"
        )
        vars(results).get("_cache", {}).pop("bse", None)
        return fitted

    def absorb(
        self,
        name: str,
        y: Array,
        regressors: Mapping[str, Array],
        design: Design,
        index: Array | None = None,
    ) -> Any:
        """Least squares within the design's absorbed levels, about the means, as Stata's areg."""
        if not design.absorbed:
            return self.regress(name, y, regressors, "ols")
        weights = np.ones(len(y)) if self._weights is None else self._weights
        absorber = Absorber(design.absorbed, self.columns)
        within = absorber.within(weights)

        def net(x: Array) -> Array:
            return np.asarray(within((x - mean(x, weights))[:, None])[:, 0] + mean(x, weights))

        kept = {key: net(x) for key, x in regressors.items() if not spans(within, x, weights)}
        index = None if index is None else net(index)
        return self.regress(
            name, net(y), kept, "ols", absorbed=absorber.degrees(weights), index=index
        )

    def net_of_levels(self, index: Array, regressors: Mapping[str, Array], design: Design) -> Array:
        """An index less what its regression on these and the absorbed levels gives the levels."""
        if not design.absorbed:
            return index
        weights = np.ones(len(index)) if self._weights is None else self._weights
        within = Absorber(design.absorbed, self.columns).within(weights)
        matrix = np.column_stack([index, *(x / (np.ptp(x) or 1) for x in regressors.values())])
        net = within(matrix - mean(matrix, weights)) * np.sqrt(weights)[:, None]
        line = matrix[:, 1:] @ np.linalg.lstsq(net[:, 1:], net[:, 0], rcond=1e-6)[0]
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

        With an `index`, nothing is fitted: the coefficients are those of its projection on the
        regressors, or of that of the `line` given, and the rest of it is the offset.
        """
        from statsmodels.genmod import families
        from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper
        from statsmodels.regression.linear_model import (
            OLS,
            WLS,
            OLSResults,
            RegressionResults,
            RegressionResultsWrapper,
        )

        exog = pd.DataFrame(dict(regressors), index=self._index)
        exog = exog.loc[:, independent(exog.to_numpy())]
        exog.insert(0, "Intercept", 1.0, allow_duplicates=True)
        endog = pd.Series(y, index=self._index, name=name)
        given = None
        if index is not None:
            root = np.sqrt(np.ones(len(y)) if self._weights is None else self._weights)
            scales = np.linalg.norm(matrix := exog.to_numpy(), axis=0)
            line = index if line is None else line
            given = np.linalg.lstsq(matrix / scales * root[:, None], line * root, None)[0] / scales
            offset = index - matrix @ given
        if family == "ols":
            weights, endog = self._weights, endog if offset is None else endog - offset
            model = OLS(endog, exog) if weights is None else WLS(endog, exog, weights)
            # statsmodels' own inverse takes a column in very small units for zero.
            scales = np.linalg.norm(model.wexog, axis=0)
            model.pinv_wexog = np.linalg.pinv(model.wexog / scales) / scales[:, None]
            model.normalized_cov_params = model.pinv_wexog @ model.pinv_wexog.T
            model.rank, model.df_model = len(scales), len(scales) - 1.0
            model.df_resid = float(len(y) - len(scales) - absorbed)
            model.wexog_singular_values = np.linalg.svd(model.wexog, compute_uv=False)
            results = OLSResults if weights is None else RegressionResults
            params = model.pinv_wexog @ model.wendog if given is None else given
            inverse = model.normalized_cov_params
            fitted = RegressionResultsWrapper(results(model, params, inverse, **self._errors))
            if self._resampler.scheme.plain:
                return fitted
            scores = model.wexog * (model.wendog - model.wexog @ params)[:, None]
            return self._by_design(fitted, scores, model.wexog.T @ model.wexog)
        law = {
            "logit": families.Binomial(),
            "probit": families.Binomial(families.links.Probit()),
            "poisson": families.Poisson(),
        }[family]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the fit has warned of separation already
            model = GLM(endog, exog, law, offset, var_weights=self._weights)
            model.df_model, model.df_resid = exog.shape[1] - 1, len(y) - exog.shape[1]
            fitted = model.fit(
                given, wls_method="qr", maxiter=100 if given is None else 1, **self._errors
            )
            if given is not None:  # the one step has only set up the model's state
                model.mu = law.fitted(index)
                inverse = np.linalg.pinv(
                    -model.hessian(given) / np.outer(scales, scales)
                ) / np.outer(scales, scales)
                results = GLMResults(model, given, inverse, 1.0, **self._errors)
                results.method, results.fit_history = "penalised", fitted.fit_history
                fitted = GLMResultsWrapper(results)
            if self._resampler.scheme.plain:
                return fitted
            params = np.asarray(fitted.params)
            return self._by_design(fitted, model.score_obs(params), -model.hessian(params))


@dataclass(frozen=True)
class _PredictFromData:
    """A result's ``predict``, which also takes the data's own columns, as a formula's does."""

    predict: Callable[..., Any]
    names: list[str]
    dataset: Dataset
    design: Design
    level: Level
    whole: Predict | None  # the model, if it has levels or curves that statsmodels knows nothing of
    family: str

    def __call__(self, exog: Any = None, *args: Any, **options: Any) -> Any:
        if not isinstance(exog, pd.DataFrame | Mapping) or "Intercept" in exog:
            return self.predict(exog, *args, **options)
        frame = Frame(exog)
        rows = self.dataset.complete_new_rows(frame)
        sample = self.dataset.sample
        columns = sample.at(self.level, self.dataset.encode(frame, rows))
        if self.whole:
            scale = sample.graph.outcome.step if self.family in ("logit", "probit") else 1
            predicted = pd.Series(
                self.whole(columns) / scale + sample.graph.outcome.low * (self.family == "ols"),
                index=rows,
            )
            return predicted.reindex(range(len(frame))).set_axis(frame.index)
        regressors = self.design.named(columns, sample.graph.variables)
        matrix = pd.DataFrame({"Intercept": 1.0, **regressors}, index=rows)[self.names]
        return self.predict(
            matrix.reindex(range(len(frame))).set_axis(frame.index), *args, **options
        )


def _glm(dataset: Dataset, resampler: Resampler, level: Level, fitted: Fitted) -> Any:
    sample, name, basis = dataset.sample, dataset.sample.graph.outcome.name, fitted.basis
    rows = Reporter(dataset, resampler, sharing.fitted_groups(sample, level))
    design = basis.terms
    regressors = design.named(rows.columns, sample.graph.variables)
    binary, outcome = fitted.family in ("logit", "probit"), sample.graph.outcome
    y = (rows.y - outcome.low) / outcome.step if binary else rows.y
    if fitted.family == "ols" and not any(block.prior for block in design.absorbed):
        model = rows.absorb(name, y, regressors, design)
    else:
        levels = fitted.coef[basis.rank :]
        offset = basis.absorber.at(rows.columns) @ levels if basis.absorber else None
        model = rows.regress(name, y, regressors, fitted.family, offset=offset)
    whole, names = fitted if design.absorbed else None, list(model.params.index)
    model.predict = _PredictFromData(
        model.predict, names, dataset, design, level, whole, fitted.family
    )
    return model


def _flexible(dataset: Dataset, resampler: Resampler, level: Level, fitted: Flexible) -> Any:
    """The linear part of a penalised fit. Its curves and absorbed levels are an offset."""
    sample, outcome = dataset.sample, dataset.sample.graph.outcome
    rows = Reporter(dataset, resampler, sharing.fitted_groups(sample, level))
    design, index = sample.graph.outcome_design, fitted.index(rows.columns)
    y, regressors = rows.y, design.named(rows.columns, sample.graph.variables)
    if fitted.family == "logit":
        y = (y - outcome.low) / outcome.step
    else:
        index = index + outcome.low
    if fitted.family == "ols" and design.absorbed:
        model = rows.absorb(outcome.name, y, regressors, design, index)
    else:
        index_within = rows.net_of_levels(index, regressors, design)
        model = rows.regress(
            outcome.name, y, regressors, fitted.family, index=index, line=index_within
        )
    names = list(model.params.index)
    model.predict = _PredictFromData(
        model.predict, names, dataset, design, level, fitted.full, fitted.family
    )
    return model


def outcome_models(dataset: Dataset, fit: Fit, resampler: Resampler) -> dict[Level, Any]:
    sample, reported = fit.sample, {}
    for level in sample.groups:
        model, key = (
            fit.estimator.outcome_models[level],
            sample.treatment.name if level == OBSERVED else level,
        )
        if isinstance(model, Glm):
            reported[key] = _glm(dataset, resampler, level, model.full)
        elif isinstance(model, Flexible):
            reported[key] = _flexible(dataset, resampler, level, model)
        else:
            reported[key] = model.full.estimator
    return reported
