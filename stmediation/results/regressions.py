"""The regressions that are reported, refitted by statsmodels on the sample's rows."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, take
from stmediation.data.dataset import Study
from stmediation.data.design import Design, independent
from stmediation.data.frame import as_frame
from stmediation.effects.outcome import Glm
from stmediation.regression.learners import FittedLearner
from stmediation.results.analysis import Analysis


class Reporter:
    """Some or all of the sample's rows, in the frame's order and with its index."""

    def __init__(self, analysis: Analysis, group: int | None = None) -> None:
        rows, clusters = analysis.sample.by_row(), analysis.clusters
        kept = np.argsort(rows.position)
        if group is not None:
            kept = kept[rows.treated[kept] == group]
        self.columns, self.treated, self.y = (
            take(rows.columns, kept),
            rows.treated[kept],
            rows.y[kept],
        )
        self._index = analysis.study.spec.frame.index.take(rows.position[kept])
        self._weights = None
        self._errors: dict[str, Any] = {}
        if analysis.sample.weighted:
            self._weights = rows.weight[kept] / rows.weight[kept].mean()
            self._errors = {"cov_type": "HC1"}
        if clusters is not None:
            groups = np.unique(clusters[kept], return_inverse=True)[1]
            self._errors = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}

    def regress(self, name: str, y: Array, regressors: Mapping[str, Array], family: str) -> Any:
        """A statsmodels result. Columns that the others span are left out, as in R."""
        from statsmodels.genmod import families
        from statsmodels.genmod.generalized_linear_model import GLM
        from statsmodels.regression.linear_model import OLS, WLS

        exog = pd.DataFrame(dict(regressors), index=self._index)
        exog = exog.loc[:, independent(exog.to_numpy())]
        exog.insert(0, "Intercept", 1.0, allow_duplicates=True)
        endog = pd.Series(y, index=self._index, name=name)
        if family == "ols":
            weights = self._weights
            model = OLS(endog, exog) if weights is None else WLS(endog, exog, weights)
            return model.fit(**self._errors)
        law = {
            "logit": families.Binomial(),
            "probit": families.Binomial(families.links.Probit()),
            "poisson": families.Poisson(),
        }[family]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the fit has warned of separation already
            return GLM(endog, exog, law, var_weights=self._weights).fit(**self._errors)


@dataclass(frozen=True)
class _PredictFromData:
    """A result's ``predict``, which also takes the data's own columns, as a formula's does."""

    predict: Callable[..., Any]
    names: list[str]
    study: Study
    design: Design

    def __call__(self, exog: Any = None, *args: Any, **options: Any) -> Any:
        if not isinstance(exog, pd.DataFrame | Mapping) or "Intercept" in exog:
            return self.predict(exog, *args, **options)
        frame = as_frame(exog)
        rows = self.study.spec.complete_new_rows(frame)
        regressors = self.design.named(self.study.encode(frame, rows), self.study.sample.variables)
        matrix = pd.DataFrame({"Intercept": 1.0, **regressors}, index=rows)[self.names]
        return self.predict(
            matrix.reindex(range(len(frame))).set_axis(frame.index), *args, **options
        )


def outcome_models(analysis: Analysis) -> dict[Any, Any]:
    sample, models = analysis.sample, {}
    for g, (model, fitted) in enumerate(
        zip(analysis.estimator.outcomes, analysis.fit.outcomes, strict=True)
    ):
        if isinstance(model, Glm):
            rows = Reporter(analysis, g)
            regressors = model.full.design.named(rows.columns, sample.variables)
            y = rows.y / sample.outcome.step if model.family in ("logit", "probit") else rows.y
            results = rows.regress(sample.outcome.name, y, regressors, model.family)
            names, design = list(results.params.index), model.full.design
            results.predict = _PredictFromData(results.predict, names, analysis.study, design)
            models[sample.levels[g]] = results
        else:
            assert isinstance(fitted, FittedLearner)
            models[sample.levels[g]] = fitted.estimator
    return models
