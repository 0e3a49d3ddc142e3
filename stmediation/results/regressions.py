"""The coefficients that a fitted model is reported with, and their covariance.

A `RegressionEquation` gives a model's regressors X and its linear predictor, and `RegressionRows`
has the rows that it was fitted to. The `Coefficients` are those of the linear predictor's weighted
projection on X, within any absorbed levels. With W the rows' information and s their scores, the
covariance is the classical (X'WX)^-1, times the residual variance for least squares, or the
sandwich

    (X'WX)^-1 Var(X's) (X'WX)^-1,

where the variance follows the fit's weights, clusters or survey design. With instruments it is
always the sandwich, and allows for the first stages.
`results.regression_results` presents these as a statsmodels result.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns, mean, take
from stmediation.data import columns as cols
from stmediation.data.expressions import Expressions
from stmediation.data.frame import Frame
from stmediation.data.model_matrix import ModelMatrix, independent
from stmediation.data.treatment import Level
from stmediation.identification.dataset import Dataset
from stmediation.identification.instruments.influence import first_stage_influence
from stmediation.identification.instruments.terms import control_functions_in
from stmediation.inference.resampler import Resampler
from stmediation.inference.sandwich import Sandwich
from stmediation.regression.absorb import Absorber, spans
from stmediation.regression.families import FAMILIES, mean_and_slope

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class RegressionEquation:
    """A variable's regression on the model matrix `design`, to be evaluated at any rows.

    It is the model under one `level` of the treatment. If that is None each row has its own
    treatment, which is then the first regressor. `index` gives the fitted linear predictor, without
    any exposure. `curves` has all the terms of a penalised fit.
    """

    dataset: Dataset
    name: str
    family: str
    design: ModelMatrix
    level: Level | None
    index: Callable[[Columns], Array]
    curves: ModelMatrix | None = None

    def regressors(self, columns: Columns) -> dict[str, Array]:
        """By name, the intercept and the design's regressors."""
        sample, treatment = self.dataset.sample, self.dataset.sample.treatment
        regressors = {INTERCEPT: np.ones(len(columns[0]))}
        if self.level is None:
            regressors |= treatment.regressors(columns[treatment.index])
        for name, values in self.design.named(columns, sample.graph.variables).items():
            regressors[f"Q('{name}')" if name == INTERCEPT else name] = values
        return regressors

    def terms(self, columns: Columns) -> Array:
        """Those regressors and then any curves, (rows, terms)."""
        curves = [self.curves.matrix(columns)] if self.curves else []
        return np.column_stack([*self.regressors(columns).values(), *curves])

    def exposure(self, columns: Columns) -> Array:
        """Each row's exposure, which is one if there is none."""
        return self.dataset.sample.graph.outcome.at_risk(columns)

    def read(self, frame: Frame) -> tuple[Array, Columns]:
        """The positions of a frame's complete rows, and their variables."""
        dataset, sample = self.dataset, self.dataset.sample
        needs_own_treatment = self.level is None or bool(dataset.identification.first_stages)
        if needs_own_treatment and not sample.treatment.varying:
            rows, columns = self._with_treatment(frame)
        else:
            rows = dataset.complete_new_rows(frame)
            columns = dataset.encode(frame, rows)
        columns = dataset.identification.prepared_rows(sample, columns)
        return rows, columns if self.level is None else sample.at(self.level, columns)

    def _with_treatment(self, frame: Frame) -> tuple[Array, Columns]:
        """The same, with each row's own level of the treatment."""
        dataset = self.dataset
        code, treatment = dataset.spec.formula.treatment, dataset.sample.treatment
        dataset.expressions.check_row_by_row(code, dataset.evaluated)
        rows = dataset.complete_new_rows(frame, [code])
        columns = dataset.encode(frame, rows)
        values = Expressions(dataset.spec, frame).values(code, rows)
        columns[treatment.index] = 1.0 * cols.codes_among(values, treatment.levels, treatment.name)
        return rows, columns


class RegressionRows:
    """The rows of some groups, in the frame's order and with its `index`.

    `columns`, `y` and `weights` have their variables, outcomes and sampling weights.
    """

    def __init__(self, dataset: Dataset, resampler: Resampler, levels: Sequence[Level]) -> None:
        sample, everyone = dataset.sample, dataset.sample.everyone
        rows = np.concatenate([np.arange(sample.nobs)[sample.rows[level]] for level in levels])
        self.rows = rows = rows[np.argsort(everyone.position[rows])]
        self.columns = take(everyone.columns, everyone.cell[rows])
        self.y = everyone.y[rows] + sample.graph.outcome.low
        self.weights = everyone.weights[rows] / everyone.weights[rows].mean()
        self.index = dataset.frame.index.take(everyone.position[rows])
        self.dataset = dataset
        self.resampler = resampler


class CoefficientErrors(NamedTuple):
    """The covariance (k, k) of some coefficients, and each one's degrees of freedom (k,)."""

    covariance: Array
    df: Array


class Coefficients:
    """An equation's coefficients and their errors, on some rows with the response `y`.

    The coefficients come from regressing `linear_part` on the regressors, within the absorbed
    levels. For a named model that is its linear predictor, which gives back its own coefficients.
    For a penalised model it gives the best linear approximation. A regressor that is collinear with
    the levels or with earlier regressors is left out, as in R.

    The treatment's levels may share one fit. `own` marks the rows of the equation's level, at which
    `mu` has the fitted means.
    """

    def __init__(
        self, data: RegressionRows, equation: RegressionEquation, y: Array, linear_part: Array
    ) -> None:
        self.data = data
        self.equation = equation
        self.y = y
        self._linear_part = linear_part

        self.own = np.ones(len(y), dtype=bool)
        if equation.level is not None:
            sample = equation.dataset.sample
            self.own = sample.in_group(equation.level)[sample.everyone.cell[data.rows]]

        weights, family = data.weights, equation.family
        self.eta = equation.index(data.columns) + np.log(equation.exposure(data.columns))
        self.mu = mean_and_slope(family, self.eta)[0]
        if family == "ols":
            self._scores, self._information = weights * (y - self.mu), weights
        else:
            score, curvature = FAMILIES[family].slopes(self.eta, y)
            self._scores, self._information = weights * score, weights * curvature

        blocks = counted = equation.design.absorbed
        if equation.curves and family != "ols":  # such a logit shrinks its small levels together
            counted = tuple(block for block in blocks if not block.has_small_levels)
        self._working = self._information / self._information.mean()
        self.sandwich = Sandwich(data.resampler, data.rows, blocks, self._working, counted)
        self._control_functions = control_functions_in(equation.design)
        if self._control_functions:
            self.sandwich.is_classical = False

    @cached_property
    def exog(self) -> pd.DataFrame:
        """The regressors that have a coefficient."""
        data, absorber = self.data, self.sandwich.absorber
        regressors = self.equation.regressors(data.columns)
        intercept = {INTERCEPT: regressors.pop(INTERCEPT)}
        if absorber:
            within = absorber.within(data.weights)
            regressors = {
                name: x for name, x in regressors.items() if not spans(within, x, data.weights)
            }
        exog = pd.DataFrame(intercept | regressors, data.index)
        is_kept = independent(self.sandwich.net(exog.to_numpy(), data.weights))
        return exog.loc[:, is_kept | (exog.columns == INTERCEPT)]

    @cached_property
    def params(self) -> pd.Series:
        """The coefficients. With absorbed levels, the intercept is that of the average level."""
        weights, matrix = self.data.weights, self.exog.to_numpy()[:, 1:]
        centre = mean(matrix, weights)
        both = np.column_stack(
            [self._linear_part - mean(self._linear_part, weights), matrix - centre]
        )
        net = self.sandwich.net(both, weights) * np.sqrt(weights)[:, None]
        lengths = np.linalg.norm(net[:, 1:], axis=0)
        slopes = np.linalg.lstsq(net[:, 1:] / lengths, net[:, 0], rcond=None)[0] / lengths
        intercept = mean(self._linear_part, weights) - centre @ slopes
        return pd.Series([intercept, *slopes], self.exog.columns, dtype=float)

    @property
    def df_resid(self) -> float:
        """The rows, less the coefficients and the absorbed levels."""
        return self.sandwich.residual_df(len(self.params))

    @property
    def scale(self) -> float:
        """The residual variance of least squares. It is one under a link."""
        if self.equation.family != "ols":
            return 1.0
        squares = self.data.weights @ (self.y - self.mu) ** 2
        return float(squares / self.df_resid) if self.df_resid > 0 else np.nan

    def errors(self, regressors: Array) -> CoefficientErrors:
        """The errors of a regression on these columns (rows, k), at the fitted means."""
        sandwich, family, size = self.sandwich, self.equation.family, regressors.shape[1]
        net = sandwich.net(regressors, self._working)
        if sandwich.is_classical and family == "ols":
            covariance = self.scale * _inverse_gram(net, self._information)
            return CoefficientErrors(covariance, np.full(size, self.df_resid))
        if sandwich.is_classical:  # the expected information, which differs only for a probit
            expected = FAMILIES[family].slopes(self.eta, self.mu)[1]
            return CoefficientErrors(_inverse_gram(net, expected), np.full(size, np.inf))

        representers = net @ _inverse_gram(net, self._information)
        if self._control_functions:
            covariance = self._covariance_with_first_stages(representers)
        else:
            covariance = sandwich.covariance_of_sums(representers * self._scores[:, None])
        # The small-sample factor (n - 1) / (n - K) counts K coefficients. Survey packages count
        # only the intercept. statsmodels' robust GLM errors are HC0, which counts none.
        counted = size
        if sandwich.follows_design:
            counted = 1
        elif family != "ols" and not sandwich.is_clustered:
            counted = 0
        covariance *= sandwich.correction(counted)
        factors, df = sandwich.adjustments(net, representers)
        return CoefficientErrors(covariance * np.outer(factors, factors), df)

    def _covariance_with_first_stages(self, representers: Array) -> Array:
        """The sandwich of estimates that rest on control functions, which all the rows fitted."""
        data, dataset = self.data, self.equation.dataset
        sample = dataset.sample
        influence, per_slope = np.zeros((2, sample.nobs, representers.shape[1]))
        influence[data.rows] = representers * self._scores[:, None]
        per_slope[data.rows] = -representers * self._information[:, None]
        slopes = {i: self.params[sample.graph.variables[i].name] for i in self._control_functions}
        gradients = {i: slope * per_slope for i, slope in slopes.items()}
        influence += first_stage_influence(sample, dataset.identification.first_stages, gradients)
        everyone = np.arange(sample.nobs)
        sandwich = Sandwich(data.resampler, everyone, self.equation.design.absorbed, sample.weights)
        return sandwich.covariance_of_sums(influence)


def _inverse_gram(matrix: Array, weights: Array) -> Array:
    """The inverse of X'WX, whatever the units of the columns of X."""
    weighted = matrix * np.sqrt(weights)[:, None]
    lengths = np.linalg.norm(weighted, axis=0)
    root = np.linalg.pinv(np.linalg.qr(weighted / lengths, mode="r")) / lengths[:, None]
    return np.asarray(root @ root.T)


# Plain least squares, for Baron and Kenny's steps


def least_squares_on(
    data: RegressionRows, name: str, y: Array, design: ModelMatrix
) -> Coefficients:
    """The regression of y on the treatment and a model matrix, within its absorbed levels."""
    unfitted = RegressionEquation(data.dataset, name, "ols", design, None, _zero)
    params = Coefficients(data, unfitted, y, y).params
    index = partial(_linear_predictor, unfitted, params)
    if design.absorbed:
        absorber = Absorber(design.absorbed, data.columns)
        effects = absorber.projector(data.weights)((y - index(data.columns))[:, None])[:, 0]
        index = partial(index, levels=(absorber, effects))
    return Coefficients(data, replace(unfitted, index=index), y, y)


def _zero(columns: Columns) -> Array:
    return np.zeros(len(columns[0]))


def _linear_predictor(
    equation: RegressionEquation,
    params: pd.Series,
    columns: Columns,
    levels: tuple[Absorber, Array] | None = None,
) -> Array:
    """An equation's regressors times their coefficients, plus the effects of absorbed levels."""
    regressors = equation.regressors(columns)
    index = np.column_stack([regressors[name] for name in params.index]) @ params
    if levels is not None:
        absorber, effects = levels
        index += absorber.at(columns) @ effects
    return np.asarray(index)
