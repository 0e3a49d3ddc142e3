"""A regression as users get it: with the names of a statsmodels result, and only what is right.

Our fits may have curves, absorbed levels and a survey's errors, of which statsmodels' own results
would know nothing. So the estimates, errors and predictions are ours. A textbook regression, which
has none of the first two, also passes on the statistics of statsmodels' fit of the same model.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stmediation.arrays import Array, mean
from stmediation.errors import MediationError, UnavailableError
from stmediation.inference.intervals import Inference
from stmediation.inference.sandwich import FEW_CLUSTERS_NOTE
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
from stmediation.results import textbook
from stmediation.results.predictions import Prediction, Predictor
from stmediation.results.reporter import Coefficients


class Variables(NamedTuple):
    """The ``model`` of a regression that statsmodels cannot fit: its data, and their names."""

    endog: Array
    exog: Array
    endog_names: str
    exog_names: list[str]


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

        self._predictor = Predictor(fit)
        self.fittedvalues = self._of_own_rows(fit.mu)
        self.resid = self.resid_response = self._of_own_rows(fit.y - fit.mu)
        if equation.family == "ols":
            self._add_sums_of_squares()
        else:
            self._add_likelihood()

    def _of_own_rows(self, values: Array) -> pd.Series:
        return pd.Series(values, self._fit.reporter.index)[self._fit.own]

    def _add_sums_of_squares(self) -> None:
        """The statistics of least squares. R-squared is within any absorbed levels."""
        fit, weights = self._fit, self._fit.reporter.weights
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
        fit, weights = self._fit, self._fit.reporter.weights
        self.family = family = textbook.glm_family(self._equation.family)
        with np.errstate(all="ignore"):  # a mean may be at its bound
            self.llf = float(family.loglike(fit.y, fit.mu, weights))
            self.deviance = float(family.deviance(fit.y, fit.mu, weights))
            self.resid_deviance = self._of_own_rows(family.resid_dev(fit.y, fit.mu, weights))
            pearson = (fit.y - fit.mu) * np.sqrt(weights / family.variance(fit.mu))
            self.resid_pearson = self._of_own_rows(pearson)

    # Errors and tests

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
        return self._testing(*self._errors_behind(r_matrix)).t_test(r_matrix, use_t=use_t)

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """statsmodels' joint test. On a design's d degrees of freedom it is the adjusted one."""
        covariance, df = self._errors_behind(r_matrix)
        if np.isfinite(df) and not self._fit.sandwich.is_classical:
            hypotheses = np.size(self.t_test(r_matrix).effect)
            if df - hypotheses + 1 <= 0:
                raise MediationError(
                    f"The errors have {df:.3g} degrees of freedom, too few for a joint test of "
                    f"{hypotheses} hypotheses."
                )
            covariance, df = covariance * df / (df - hypotheses + 1), df - hypotheses + 1
        return self._testing(covariance, df).wald_test(r_matrix, use_f=use_f, scalar=scalar)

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

    def _errors_behind(self, r_matrix: Any) -> tuple[Array, float]:
        """The covariance, and the least degrees of freedom of the coefficients in a hypothesis."""
        covariance, df = self._errors
        lacking = np.isnan(covariance.diagonal())
        if not lacking.any() and (df == df[0]).all():
            return covariance, df[0]
        # statsmodels reads the hypothesis. It uses a coefficient if it varies when only that does.
        alone = (self._testing(np.diag(own), np.inf) for own in np.eye(len(df)))
        used = np.array([np.any(each.t_test(r_matrix).sd) for each in alone])
        covariance = covariance * np.nan if lacking[used].any() else np.nan_to_num(covariance)
        return covariance, df[used].min(initial=np.inf)

    def _testing(self, covariance: Array, df: float) -> Any:
        """The plainest statsmodels result with our coefficients, which reads and runs the tests."""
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
    ) -> Prediction:
        """The same, with errors and intervals."""
        return self._predictor(exog, which, exposure, offset)

    # What statsmodels has for a textbook regression

    @cached_property
    def _textbook(self) -> textbook.Textbook | None:
        if not textbook.is_textbook(self._fit):
            return None
        return textbook.Textbook(self._fit, self._errors.covariance)

    @property
    def model(self) -> Any:
        """statsmodels' model if there is one for this regression, and else its `Variables`."""
        if self._textbook:
            return self._textbook.model
        exog = self._fit.exog
        return Variables(self._fit.y.copy(), exog.to_numpy(copy=True), self._equation.name, [*exog])

    def __getattr__(self, name: str) -> Any:
        if name not in textbook.NAMES:
            raise AttributeError(f"This regression has no attribute {name!r}.")
        if self._textbook is None or name not in self._textbook.names:
            raise UnavailableError(
                f"This regression does not offer {name}: statsmodels' would not allow for its "
                "family, curves, absorbed levels, weights or design."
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
