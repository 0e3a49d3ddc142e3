"""The regressions that are reported, refitted by statsmodels on the sample's rows."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, take
from stmediation.data.dataset import Dataset
from stmediation.data.design import Design, independent
from stmediation.data.frame import as_frame
from stmediation.data.sample import Level
from stmediation.effects.estimator import Fit
from stmediation.effects.outcome import Glm


class Reporter:
    """Some or all of the sample's rows, in the frame's order and with its index."""

    def __init__(self, dataset: Dataset, levels: Sequence[Level]) -> None:
        sample, rows, clusters = dataset.sample, dataset.sample.everyone, dataset.sample.clusters
        kept = np.concatenate([np.arange(sample.nobs)[sample.rows[level]] for level in levels])
        kept = kept[np.argsort(rows.position[kept])]
        self.columns, self.y = take(rows.columns, rows.cell[kept]), rows.y[kept]
        self.treated = sample.in_group(sample.treated)[rows.cell[kept]].astype(float)
        self._index = dataset.frame.index.take(rows.position[kept])
        self._weights = None
        self._errors: dict[str, Any] = {}
        if sample.weighted:
            self._weights = rows.weights[kept] / rows.weights[kept].mean()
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
    dataset: Dataset
    design: Design

    def __call__(self, exog: Any = None, *args: Any, **options: Any) -> Any:
        if not isinstance(exog, pd.DataFrame | Mapping) or "Intercept" in exog:
            return self.predict(exog, *args, **options)
        frame = as_frame(exog)
        rows = self.dataset.complete_new_rows(frame)
        regressors = self.design.named(
            self.dataset.encode(frame, rows), self.dataset.sample.variables
        )
        matrix = pd.DataFrame({"Intercept": 1.0, **regressors}, index=rows)[self.names]
        return self.predict(
            matrix.reindex(range(len(frame))).set_axis(frame.index), *args, **options
        )


def outcome_models(dataset: Dataset, fit: Fit) -> dict[Level, Any]:
    sample, models = dataset.sample, {}
    for level, model in fit.estimator.outcomes.items():
        if isinstance(model, Glm):
            rows, design = Reporter(dataset, [level]), model.full.design
            regressors = design.named(rows.columns, sample.variables)
            y = rows.y / sample.outcome.step if model.family in ("logit", "probit") else rows.y
            models[level] = fitted = rows.regress(sample.outcome.name, y, regressors, model.family)
            fitted.predict = _PredictFromData(
                fitted.predict, list(fitted.params.index), dataset, design
            )
        else:
            models[level] = model.full.estimator
    return models
