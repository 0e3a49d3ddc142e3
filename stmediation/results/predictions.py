"""What a reported regression predicts for some rows, with the errors of those means."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stmediation.arrays import Array, take
from stmediation.data.frame import Frame
from stmediation.data.model_matrix import independent
from stmediation.errors import MediationError, check_between, check_choice, listing
from stmediation.inference.intervals import t_quantile
from stmediation.regression.families import mean_and_slope
from stmediation.results.reporter import Coefficients, Errors


class Prediction:
    """The answer of ``get_prediction``, with the names that statsmodels' has.

    `eta` has the rows' linear predictors. `errors` gives their variances and degrees of freedom,
    and is called on first use. `scale` is the variance of an outcome about its mean.
    """

    def __init__(
        self,
        eta: pd.Series,
        family: str,
        errors: Callable[[], tuple[Array, Array]],
        scale: float,
    ) -> None:
        self.row_labels = eta.index
        self._eta = eta.to_numpy()
        self._family = family
        self._compute_errors = errors
        self._scale = scale
        self.predicted_mean, self._slope = mean_and_slope(family, self._eta)
        self.predicted = self.predicted_mean

    @cached_property
    def _errors(self) -> tuple[Array, Array]:
        return self._compute_errors()

    @property
    def var_pred_mean(self) -> Array:
        """The variance of each mean, by the delta method."""
        return np.asarray(self._slope**2 * self._errors[0])

    @property
    def se_mean(self) -> Array:
        """The standard error of each mean."""
        return np.asarray(np.sqrt(self.var_pred_mean))

    se = se_mean

    @property
    def se_obs(self) -> Array:
        """The standard error of a new outcome about each mean, for least squares."""
        if self._family != "ols":
            raise MediationError(f"A {self._family} model has intervals only for the mean.")
        return np.asarray(np.sqrt(self.var_pred_mean + self._scale))

    def conf_int(self, *, obs: bool = False, alpha: float = 0.05) -> Array:
        """The intervals (rows, 2) of the means, or with `obs` of new outcomes."""
        check_between("alpha", alpha, 0, 1)
        variances, df = self._errors
        half_widths = t_quantile(df, 1 - alpha / 2) * (self.se_obs if obs else np.sqrt(variances))
        ends = [self._eta - half_widths, self._eta + half_widths]
        return np.column_stack([mean_and_slope(self._family, end)[0] for end in ends])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The means with their errors and intervals."""
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        for name in ("mean", "obs") if self._family == "ols" else ("mean",):
            lower, upper = self.conf_int(obs=name == "obs", alpha=alpha).T
            columns |= {f"{name}_ci_lower": lower, f"{name}_ci_upper": upper}
        return pd.DataFrame(columns, self.row_labels)


class _Rows(NamedTuple):
    """Some rows' linear predictors without the exposure, that exposure, and their terms."""

    eta: pd.Series
    exposure: Array
    terms: Array


class Predictor:
    """Reads the rows that ``predict`` is given, and evaluates a fitted equation at them."""

    def __init__(self, fit: Coefficients) -> None:
        self._fit = fit
        self._equation = fit.equation

    def __call__(self, exog: Any, which: str, exposure: Any, offset: Any) -> Prediction:
        check_choice("which", which, ("mean", "linear"))
        family = self._equation.family
        if exposure is not None and family != "poisson":
            raise MediationError("exposure= is for a Poisson model.")
        rows = self._regressors(exog) if self._holds_regressors(exog) else self._variables(exog)
        exposure = rows.exposure if exposure is None else np.asarray(exposure)
        eta = rows.eta + np.log(exposure) + np.asarray(offset)
        scale = self._fit.scale if family == "ols" else np.nan
        errors = partial(self._errors, rows.terms)
        return Prediction(eta, family if which == "mean" else "ols", errors, scale)

    def _holds_regressors(self, exog: Any) -> bool:
        """Whether these are the regressors themselves, with the intercept."""
        if isinstance(exog, pd.DataFrame | Mapping):
            return all(name in exog for name in self._fit.params.index)
        return isinstance(exog, np.ndarray | list)

    def _variables(self, exog: Any) -> _Rows:
        """The rows of a frame with the data's own columns, or else the level's fitted rows."""
        equation, fit = self._equation, self._fit
        if exog is None:
            index, columns = fit.reporter.index[fit.own], take(fit.reporter.columns, fit.own)
            complete = np.arange(len(index))
        else:
            frame = Frame(pd.DataFrame([exog]) if isinstance(exog, pd.Series) else exog)
            index, (complete, columns) = frame.index, equation.read(frame)

        def filled(values: Array) -> Array:
            every_row = np.full((len(index), *values.shape[1:]), np.nan)
            every_row[complete] = values
            return every_row

        eta, exposure = filled(equation.index(columns)), filled(equation.exposure(columns))
        return _Rows(pd.Series(eta, index), exposure, filled(equation.terms(columns)))

    def _regressors(self, exog: Any) -> _Rows:
        names, equation = self._fit.params.index, self._equation
        if isinstance(exog, np.ndarray | list):
            exog = np.atleast_2d(exog)
            exog = pd.DataFrame(exog, columns=names) if exog.shape[1] == len(names) else None
        if exog is None or equation.curves or equation.design.absorbed:
            raise MediationError(
                f"These columns do not give the mean of {equation.name!r}, whose coefficients are "
                f"{listing(names)}. Pass a frame with the data's own columns."
            )
        regressors = pd.DataFrame(exog)[names].astype(float)
        terms = regressors.reindex(columns=[*equation.regressors(self._fit.reporter.columns)])
        return _Rows(regressors @ self._fit.params, np.ones(len(terms)), terms.to_numpy())

    @cached_property
    def _errors_of_terms(self) -> tuple[Array, Errors]:
        """Which of the equation's terms are fitted, with any curves, and their errors."""
        terms = self._equation.terms(self._fit.reporter.columns)
        is_fitted = independent(terms)
        is_fitted[0] = True  # the intercept
        return is_fitted, self._fit.errors(terms[:, is_fitted])

    def _errors(self, terms: Array) -> tuple[Array, Array]:
        """The variances of some rows' linear predictors, and their degrees of freedom."""
        if self._equation.design.absorbed:
            raise MediationError(
                "The errors of these means would leave out those of the absorbed levels, so they "
                "are not offered. The means themselves are in predicted_mean."
            )
        is_fitted, (covariance, df) = self._errors_of_terms
        terms = terms[:, is_fitted]
        return (terms @ covariance * terms).sum(axis=1), np.full(len(terms), df.min())
