"""The outcome models and Baron and Kenny's steps, with the interface of a statsmodels result.

These fits may have curves, absorbed levels and a survey's errors, which statsmodels' own results
would ignore. So the coefficients and their errors come from `results.regressions`, and the
predictions are computed from those.

A *textbook* regression has no curves, absorbed levels or instruments. statsmodels can fit the same
model, so its other statistics, such as the AIC and the influence measures, are delegated to it.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns, mean, take
from stmediation.data import sharing
from stmediation.data.frame import Frame
from stmediation.data.model_matrix import independent
from stmediation.data.treatment import OBSERVED, Level
from stmediation.effects.estimator import Fit
from stmediation.errors import (
    MediationError,
    UnavailableError,
    check_between,
    check_choice,
    listing,
)
from stmediation.identification.dataset import Dataset
from stmediation.inference.intervals import Inference, t_quantile
from stmediation.inference.resampler import Resampler
from stmediation.inference.sandwich import FEW_CLUSTERS_NOTE
from stmediation.regression.families import mean_and_slope
from stmediation.report.tables import (
    EscapedSummary2,
    Printable,
    Report,
    SummaryTable,
    count,
    fixed,
    inference_table,
    name_of_statistic,
)
from stmediation.results.regressions import (
    CoefficientErrors,
    Coefficients,
    RegressionEquation,
    RegressionRows,
)
from stmediation.structural.outcome_models import OutcomeRegression

# The attributes that are delegated to statsmodels' own fit.
# fmt: off
_STATISTICS = (
    "aic", "bic", "bic_deviance", "bic_llf", "info_criteria", "llf", "llnull", "null_deviance",
    "pseudo_rsquared", "pearson_chi2", "converged", "centered_tss", "uncentered_tss", "ess",
    "mse_model", "mse_resid", "mse_total", "condition_number", "eigenvals", "k_constant",
    "HC0_se", "HC1_se", "HC2_se", "HC3_se", "cov_HC0", "cov_HC1", "cov_HC2", "cov_HC3",
    "normalized_cov_params", "get_robustcov_results", "get_influence", "get_hat_matrix_diag",
)
# fmt: on
# These tests assume independent rows, and would ignore weights, clusters and surveys.
_TESTS = ("compare_f_test", "compare_lm_test", "compare_lr_test", "score_test", "outlier_test")
_DELEGATED = (*_STATISTICS, *_TESTS, "get_margeff")


class ReportedRegression(Printable):
    """An outcome model, or one of Baron and Kenny's steps. The manual lists what it offers."""

    def __init__(self, coefficients: Coefficients) -> None:
        self._fit = fit = coefficients
        self._equation = equation = fit.equation
        self._errors = fit.errors(fit.exog.to_numpy())
        self.params = fit.params.copy()
        self.nobs = float(len(fit.y))
        self.df_model = len(self.params) - 1.0
        self.df_resid = fit.df_resid
        self.scale = fit.scale
        self.cov_type = fit.sandwich.kind
        self.use_t = bool(np.isfinite(self._errors.df).any())

        errors = np.sqrt(self._errors.covariance.diagonal())
        self._inference = Inference.of_errors(fit.params.to_numpy(), errors, self._errors.df)
        tests = self._frame(0.05)
        self.bse, self.tvalues, self.pvalues = (
            tests[name].rename(None) for name in ("std_err", "z", "pvalue")
        )

        self._predictor = _Predictor(fit)
        self.fittedvalues = self._of_own_rows(fit.mu)
        self.resid = self.resid_response = self._of_own_rows(fit.y - fit.mu)
        if equation.family == "ols":
            self._add_sums_of_squares()
        else:
            self._add_likelihood()

    def _of_own_rows(self, values: Array) -> pd.Series:
        return pd.Series(values, self._fit.data.index)[self._fit.own]

    def _add_sums_of_squares(self) -> None:
        """The statistics of least squares. R-squared is within any absorbed levels."""
        fit, weights = self._fit, self._fit.data.weights
        residuals = fit.y - fit.mu
        within = fit.sandwich.net((fit.y - mean(fit.y, weights))[:, None], weights)[:, 0]
        self.ssr = float(weights @ residuals**2)
        with np.errstate(all="ignore"):  # the outcome may be constant, or fitted exactly
            unexplained = self.ssr / (weights @ within**2)
            self.rsquared = float(1 - unexplained)
            self.rsquared_adj = float(
                1 - unexplained * (self.df_resid + self.df_model) / self.df_resid
            )
            self.resid_pearson = self._of_own_rows(residuals * np.sqrt(weights / self.scale))

    def _add_likelihood(self) -> None:
        """The statistics of a logit, a probit or a Poisson model, at its fitted means."""
        fit, weights = self._fit, self._fit.data.weights
        self.family = family = _glm_family(self._equation.family)
        with np.errstate(all="ignore"):  # a mean may be at its bound
            self.llf = float(family.loglike(fit.y, fit.mu, weights))
            self.deviance = float(family.deviance(fit.y, fit.mu, weights))
            self.resid_deviance = self._of_own_rows(family.resid_dev(fit.y, fit.mu, weights))
            pearson = (fit.y - fit.mu) * np.sqrt(weights / family.variance(fit.mu))
            self.resid_pearson = self._of_own_rows(pearson)

    # CoefficientErrors and tests

    def _frame(self, alpha: float) -> pd.DataFrame:
        return self._inference.frame(self._fit.params.index, alpha, "normal")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients' intervals, in the columns 0 and 1."""
        return self._frame(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance matrix."""
        names = self._fit.params.index
        return pd.DataFrame(self._errors.covariance, names, names, copy=True)

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """statsmodels' test of each linear hypothesis, given as text or as a matrix."""
        return self._statsmodels_results(*self._errors_for_test(r_matrix)).t_test(
            r_matrix, use_t=use_t
        )

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """statsmodels' joint test. On a design's d degrees of freedom it is the adjusted F.

        For q hypotheses that is W (d - q + 1) / (q d), on q and d - q + 1 degrees of freedom.
        """
        covariance, df = self._errors_for_test(r_matrix)
        if np.isfinite(df) and not self._fit.sandwich.is_classical:
            hypotheses = np.size(self.t_test(r_matrix).effect)
            if df - hypotheses + 1 <= 0:
                raise MediationError(
                    f"The errors have {df:.3g} degrees of freedom, too few for a joint test of "
                    f"{hypotheses} hypotheses."
                )
            covariance, df = covariance * df / (df - hypotheses + 1), df - hypotheses + 1
        return self._statsmodels_results(covariance, df).wald_test(
            r_matrix, use_f=use_f, scalar=scalar
        )

    def f_test(self, r_matrix: Any) -> Any:
        """The same test, as an F statistic."""
        return self.wald_test(r_matrix, use_f=True)

    @cached_property
    def _test_of_slopes(self) -> tuple[float, float]:
        try:
            test = self.f_test(np.eye(len(self.params))[1:])
        except ValueError:  # there is no slope, or one has no error, or the clusters are too few
            return np.nan, np.nan
        return float(test.fvalue), float(test.pvalue)

    @property
    def fvalue(self) -> float:
        """The F statistic of all the slopes."""
        return self._test_of_slopes[0]

    @property
    def f_pvalue(self) -> float:
        """Its p-value."""
        return self._test_of_slopes[1]

    def _errors_for_test(self, r_matrix: Any) -> tuple[Array, float]:
        """The covariance, and the least degrees of freedom of the coefficients in a hypothesis."""
        covariance, df = self._errors
        lacking = np.isnan(covariance.diagonal())
        if not lacking.any() and (df == df[0]).all():
            return covariance, df[0]
        # Only statsmodels parses the hypothesis. A coefficient is in it if the test has a nonzero
        # error when that coefficient alone has a variance.
        alone = (self._statsmodels_results(np.diag(own), np.inf) for own in np.eye(len(df)))
        used = np.array([np.any(each.t_test(r_matrix).sd) for each in alone])
        covariance = covariance * np.nan if lacking[used].any() else np.nan_to_num(covariance)
        return covariance, df[used].min(initial=np.inf)

    def _statsmodels_results(self, covariance: Array, df: float) -> Any:
        """A bare statsmodels result with our coefficients, to parse and run the tests."""
        from statsmodels.base.model import LikelihoodModelResults, Model

        names = self._fit.params.index
        model = Model(
            np.zeros(len(names)), pd.DataFrame(np.eye(len(names)), columns=names), hasconst=False
        )
        results = LikelihoodModelResults(model, self._fit.params.to_numpy(), covariance)
        results.use_t = bool(np.isfinite(df))
        results.df_resid = df if results.use_t else self._fit.sandwich.denominator_df(len(names))
        return results

    # Predictions

    def predict(
        self, exog: Any = None, *, which: str = "mean", exposure: Any = None, offset: Any = 0.0
    ) -> Any:
        """The means of a frame's rows, or with which="linear" their linear predictors.

        Without a frame they are those of the fitted rows, as an array.
        """
        predicted = self.get_prediction(exog, which=which, exposure=exposure, offset=offset)
        if isinstance(exog, np.ndarray | list | None):
            return predicted.predicted_mean
        return pd.Series(predicted.predicted_mean, predicted.row_labels)

    def get_prediction(
        self, exog: Any = None, *, which: str = "mean", exposure: Any = None, offset: Any = 0.0
    ) -> "Prediction":
        """The same, with errors and intervals."""
        return self._predictor(exog, which, exposure, offset)

    # What statsmodels has for a textbook regression

    @cached_property
    def _textbook(self) -> "_StatsmodelsFit | None":
        if not _is_textbook(self._fit):
            return None
        return _StatsmodelsFit(self._fit, self._errors.covariance)

    @property
    def model(self) -> Any:
        """statsmodels' model if there is one for this regression, and else its `RegressionData`."""
        if self._textbook:
            return self._textbook.model
        exog = self._fit.exog
        return RegressionData(
            self._fit.y.copy(), exog.to_numpy(copy=True), self._equation.name, [*exog]
        )

    def __getattr__(self, name: str) -> Any:
        if name not in _DELEGATED:
            raise AttributeError(f"This regression has no attribute {name!r}.")
        if self._textbook is None or name not in self._textbook.names:
            raise UnavailableError(
                f"This regression does not offer {name}: statsmodels' would not allow for its "
                "family, curves, absorbed levels, instruments, weights or design."
            )
        return self._textbook.attribute(name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *(self._textbook.names if self._textbook else ())})

    # Summaries

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Report:
        """A statsmodels Summary. `yname` and `xname` rename the outcome and the coefficients."""
        frame = self._frame(alpha)
        left, right = self._facts(yname)
        header = SummaryTable.of_pairs(left, right, title or "Regression Results")
        coefficients = frame if xname is None else frame.set_axis(list(xname))
        return Report([header, inference_table(coefficients, alpha)], self._notes())

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> EscapedSummary2:
        """The same as statsmodels' second kind of summary, whose tables are frames."""
        frame, (left, right) = self._frame(alpha), self._facts(yname)
        frame = frame if xname is None else frame.set_axis(list(xname))
        statistic, ends = name_of_statistic(frame), [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        summary = EscapedSummary2()
        summary.add_title(title or "Regression Results")
        summary.add_dict({f"{name}:": str(value) for name, value in (left | right).items()})
        header = ["Coef.", "Std.Err.", statistic, f"P>|{statistic}|", *ends]
        summary.add_df(frame.set_axis(header, axis=1), float_format=float_format)
        for note in self._notes():
            summary.add_text(note)
        return summary

    def _facts(self, yname: str | None) -> tuple[dict[str, Any], dict[str, Any]]:
        equation = self._equation
        left = {
            "Dep. Variable": yname or equation.name,
            "Model": f"{equation.family}, penalised" if equation.curves else equation.family,
            "Covariance Type": self.cov_type,
        }
        right = {
            "No. Observations": count(int(self.nobs)),
            "Df Residuals": count(round(self.df_resid)),
        }
        if equation.family == "ols":
            return left, right | {"R-squared": fixed(self.rsquared)}
        return left, right | {"Log-Likelihood": fixed(self.llf)}

    def _notes(self) -> list[str]:
        equation, sandwich = self._equation, self._fit.sandwich
        notes = [f"Standard errors are {sandwich.in_words}."]
        if equation.dataset.identification.first_stages:
            notes.append(
                "They allow for the first stages. A residual's slope tests for confounding."
            )
        if sandwich.has_few_clusters:
            notes.append(FEW_CLUSTERS_NOTE)
        if equation.curves:
            notes.append(
                "The coefficients are the fit's linear part. Their errors are those of a "
                "regression on these rows alone, given the curves."
            )
        if equation.design.absorbed:
            variables = equation.dataset.sample.graph.variables
            names = ", ".join(block.describe(variables) for block in equation.design.absorbed)
            within = "; R-squared is within them" if equation.family == "ols" else ""
            notes.append(f"The levels of {names} are absorbed{within}.")
        return notes


class RegressionData(NamedTuple):
    """The ``model`` of a regression that statsmodels cannot fit: its data, and their names."""

    endog: Array
    exog: Array
    endog_names: str
    exog_names: list[str]


# A fit's outcome models


def outcome_models(dataset: Dataset, fit: Fit, resampler: Resampler) -> dict[Level, Any]:
    """Each level's outcome model: a `ReportedRegression`, or the fitted learner itself."""
    if fit.sample.graph.outcome.labels:
        return _by_event(dataset, fit, resampler)
    sample = fit.sample
    reported: dict[Level, Any] = {}
    for level in filter(fit.estimator.outcome_models.__contains__, sample.groups):
        model = fit.estimator.outcome_models[level]
        key = sample.treatment.name if level == OBSERVED else level
        if model.learner is None:
            reported[key] = _regression(dataset, resampler, level, model.surrogate)
        else:
            reported[key] = model.learner.estimator
    return reported


def _by_event(dataset: Dataset, fit: Fit, resampler: Resampler) -> dict[Level, Any]:
    """For an outcome of several labels, each group's models by their event."""
    reported: dict[Level, Any] = {}
    for name, event in fit.events.items():
        of_event = copy(dataset)
        of_event.sample = event.sample
        for level, model in outcome_models(of_event, event, resampler).items():
            reported.setdefault(level, {})[name] = model
    return reported


def _regression(
    dataset: Dataset, resampler: Resampler, level: Level, model: OutcomeRegression
) -> ReportedRegression:
    """A named or a penalised model, on the rows that it was fitted to."""
    sample, outcome, family = dataset.sample, dataset.sample.graph.outcome, model.family
    data = RegressionRows(dataset, resampler, sharing.fitted_groups(sample, level))
    y, weights = data.y, data.weights
    if family in ("logit", "probit"):
        y = (y - outcome.low) / outcome.step
    index = partial(_linear_predictor, model)
    linear_part = index(data.columns) - model.absorbed_effects(data.columns, weights)
    design, curves = model.reported_terms(sample.graph.outcome_matrix)
    equation = RegressionEquation(dataset, outcome.name, family, design, level, index, curves)
    return ReportedRegression(Coefficients(data, equation, y, linear_part))


def _linear_predictor(model: OutcomeRegression, columns: Columns) -> Array:
    """A model's linear predictor, for the outcome in its own units and from its own origin."""
    return model.index(columns) + model.index_origin


# Predictions


class Prediction:
    """The result of ``get_prediction``, with the attributes of statsmodels' own.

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


class _PredictedRows(NamedTuple):
    """Some rows' linear predictors without the exposure, that exposure, and their terms."""

    eta: pd.Series
    exposure: Array
    terms: Array


class _Predictor:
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
        """Whether `exog` has the regressors themselves, and not the data's own columns."""
        if isinstance(exog, pd.DataFrame | Mapping):
            return all(name in exog for name in self._fit.params.index)
        return isinstance(exog, np.ndarray | list)

    def _variables(self, exog: Any) -> _PredictedRows:
        """The rows of a frame with the data's own columns, or else the level's fitted rows."""
        equation, fit = self._equation, self._fit
        if exog is None:
            index, columns = fit.data.index[fit.own], take(fit.data.columns, fit.own)
            complete = np.arange(len(index))
        else:
            frame = Frame(pd.DataFrame([exog]) if isinstance(exog, pd.Series) else exog)
            index, (complete, columns) = frame.index, equation.read(frame)

        def filled(values: Array) -> Array:
            every_row = np.full((len(index), *values.shape[1:]), np.nan)
            every_row[complete] = values
            return every_row

        eta, exposure = filled(equation.index(columns)), filled(equation.exposure(columns))
        return _PredictedRows(pd.Series(eta, index), exposure, filled(equation.terms(columns)))

    def _regressors(self, exog: Any) -> _PredictedRows:
        """The rows of a matrix or a frame that has the regressors, with the intercept."""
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
        terms = regressors.reindex(columns=[*equation.regressors(self._fit.data.columns)])
        return _PredictedRows(regressors @ self._fit.params, np.ones(len(terms)), terms.to_numpy())

    @cached_property
    def _errors_of_terms(self) -> tuple[Array, CoefficientErrors]:
        """A mask of the linearly independent terms, curves included, and their errors."""
        terms = self._equation.terms(self._fit.data.columns)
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


# statsmodels' own fit of a textbook regression


def _is_textbook(fit: Coefficients) -> bool:
    """Whether statsmodels can fit the same model. It drops a column that has a tiny scale."""
    equation = fit.equation
    if equation.curves or equation.design.absorbed or equation.dataset.identification.first_stages:
        return False
    return bool(np.linalg.matrix_rank(fit.exog) == len(fit.params))


def _glm_family(name: str) -> Any:
    """statsmodels' family for a logit, a probit or a Poisson model."""
    from statsmodels.genmod import families

    if name == "poisson":
        return families.Poisson()
    return families.Binomial(families.links.Probit() if name == "probit" else None)


class _StatsmodelsFit:
    """statsmodels' fit of a textbook regression, whose coefficients have this `covariance`."""

    def __init__(self, fit: Coefficients, covariance: Array) -> None:
        from statsmodels.genmod.generalized_linear_model import GLM
        from statsmodels.regression.linear_model import OLS, WLS

        self._fit = fit
        self._covariance = covariance
        equation, data, sample = fit.equation, fit.data, fit.equation.dataset.sample
        endog = pd.Series(fit.y, data.index, name=equation.name, copy=True)
        exog = fit.exog.copy()
        weights = data.weights if sample.weighted else None
        has_exposure = sample.graph.outcome.exposure is not None
        if equation.family == "ols":
            self.model = OLS(endog, exog) if weights is None else WLS(endog, exog, weights)
        else:
            exposure = equation.exposure(data.columns) if has_exposure else None
            family = _glm_family(equation.family)
            self.model = GLM(endog, exog, family, exposure=exposure, var_weights=weights)
        # statsmodels' marginal effects ignore weights and exposures, and have no t law.
        has_t_law = fit.sandwich.follows_design or fit.sandwich.has_few_clusters
        self._has_margins = not (sample.weighted or has_exposure or has_t_law)

    @cached_property
    def _results(self) -> Any:
        if self._fit.equation.family == "ols":
            return self.model.fit()
        return self.model.fit(self._fit.params.to_numpy())

    @cached_property
    def names(self) -> list[str]:
        """The delegated attributes that statsmodels has, and that are valid for this design."""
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
