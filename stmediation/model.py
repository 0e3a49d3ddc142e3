"""The model: it checks the options, and joins the parts."""

import numbers
import sys
from collections import ChainMap
from collections.abc import Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from stmediation.arrays import Array
from stmediation.effects.attribution import ATTRIBUTIONS, attribution_rule
from stmediation.effects.estimator import TransportEstimator, Trim
from stmediation.effects.outcome import check_outcome_option, prepare_outcome, settle_outcome
from stmediation.effects.propensity import Propensity
from stmediation.errors import MediationError, check_between, check_choice, check_count
from stmediation.inference.bootstrap import MAX_REPLICATES, Bootstrap, check_clusters
from stmediation.inference.resampling import Resampler, seed_from
from stmediation.results.analysis import Analysis, Settings, check_attribution
from stmediation.results.result import MediationResult
from stmediation.spec.checks import check_groups
from stmediation.spec.frame import get_vector
from stmediation.spec.labels import POPULATIONS, effect_labels
from stmediation.spec.specification import Specification
from stmediation.spec.study import Study
from stmediation.transport.options import choose_methods, parse_transport
from stmediation.transport.units import Ties


class Mediation:
    """A gap in outcomes between two groups, to be split along a DAG of mediators.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment"`` or ``"outcome ~ treatment | covariate + covariate"``. Formulas
        are evaluated as Python, so take them only from sources that you trust.
    dag : str or list of str
        One ``"child ~ parents"`` formula for each mediator, separated by ``;`` or new lines.
    data : DataFrame
        A pandas or polars frame, or an Arrow table. It is never changed.
    control, treated : optional
        The two levels compared. With two levels the first in sorted order is the control by
        default. With more, both are needed and the other rows are left out.
    weights : str or array, optional
        Sampling weights. Their scale does not matter.
    population : {"control", "treated", "all"}
        The units that are moved to the other group, and over which effects are averaged.
    transport : str, object or dict
        A name, a configured object from :mod:`stmediation.transport`, or a dict of these by
        mediator. One method applies to each mediator that it can serve; the rest stay "auto".
    outcome : str or scikit-learn estimator
        The model fitted in each group: "ols", "logit", "probit", "poisson", "spline" or
        "forest". "auto" is "logit" for two values, else "ols".
    attribution : {"sequential", "paths", "shapley"}
        How the indirect effect is split among the mediators.
    trim : float, optional
        Leave out of the averages the units whose counterfactual has an estimated probability
        below this of belonging to their own group.
    missing : {"drop", "raise"}
        Drop incomplete rows once, for all models, or refuse them.

    Attributes
    ----------
    endog_names : str
        The outcome.
    exog_names : list of str
        The labels of the effects.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.load_compas()
    >>> dag = "priors ~ age; charge ~ age"
    >>> result = stm.Mediation("recid ~ race", dag, data, control="Non-White").fit(n_boot=0)
    >>> result.params[["indirect", "direct", "total"]].round(2)
    indirect   -0.09
    direct      0.01
    total      -0.09
    dtype: float64
    """

    def __init__(
        self,
        formula: str,
        dag: str | Sequence[str],
        data: Any,
        *,
        control: Any = None,
        treated: Any = None,
        weights: Any = None,
        population: str = "control",
        transport: Any = "auto",
        outcome: Any = "auto",
        attribution: str = "sequential",
        trim: float | None = None,
        missing: str = "drop",
    ) -> None:
        check_choice("population", population, POPULATIONS)
        check_choice("attribution", attribution, ATTRIBUTIONS)
        check_choice("missing", missing, ("drop", "raise"))
        check_outcome_option(outcome)
        if trim is not None and (isinstance(trim, bool) or not np.isscalar(trim) or trim != 0):
            check_between("trim", trim, 0, 1)
        self._transport, self._outcome = parse_transport(transport), outcome
        self._population, self._attribution, self._trim = population, attribution, trim
        caller = sys._getframe(1)
        spec = Specification(
            formula,
            dag,
            data,
            ChainMap(dict(caller.f_locals), caller.f_globals),
            levels=(control, treated),
            weights=weights,
            missing=missing,
        )
        self._study = Study(spec)
        self._settings = self._settle(self._study)
        self.endog_names = self._study.sample.outcome.name
        self.exog_names = effect_labels(self._study.sample)

    def __repr__(self) -> str:
        sample = self._study.sample
        mediators = ", ".join(variable.name for variable in sample.mediators)
        return f"<Mediation of {self.endog_names} ~ {sample.treatment} through {mediators}>"

    def _settle(self, study: Study) -> Settings:
        """Check the options against the sample."""
        designs = [*study.node_designs, study.outcome_design]
        check_groups(study.sample, designs, POPULATIONS[self._population])
        choice = choose_methods(self._transport, study.sample)
        check_attribution(self._attribution, choice)
        outcome = settle_outcome(self._outcome, study.sample)
        return Settings(self._population, choice, outcome, self._attribution, self._trim or None)

    def fit(
        self,
        *,
        n_boot: int = 1000,
        cluster: Any = None,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> MediationResult:
        """Estimate the effects, and bootstrap them with every model refitted.

        Parameters
        ----------
        n_boot : int
            The number of replicates. 0 gives point estimates alone.
        cluster : str or array, optional
            Resample whole clusters in place of rows.
        rng : int or numpy.random.Generator, optional
            Governs the resampling alone. By default a seed is drawn, and shown in the summary.
        n_jobs : int, optional
            The number of workers, as in joblib. The draws do not depend on it.
        progress : bool, optional
            Show a progress bar. By default only on long work in a terminal or a notebook.

        Returns
        -------
        MediationResult
        """
        check_count("n_boot", n_boot, 0, MAX_REPLICATES)
        _check_running(n_jobs, progress)
        seed = seed_from(rng)
        study, settings = self._study, self._settings
        clusters: Array | None = None
        name = None
        if cluster is not None:
            series = get_vector(study.spec.frame, cluster, "cluster")
            codes, name = study.align(series)[0], str(series.name)
            if any((part < 0).any() for part in codes):
                study = Study(study.spec, series)
                settings, codes = self._settle(study), study.align(series)[0]
            check_clusters(name, codes, study.sample)
            clusters = study.sample.gather(*codes)
        resampler = Resampler(study.sample.nobs, clusters, seed)
        bootstrap = Bootstrap(study.sample, resampler, int(n_boot), n_jobs, progress)
        with threadpool_limits(1, "blas"):  # the matrices are narrow, and threads only slow them
            analysis = Analysis(study, settings, _estimator(study, settings), bootstrap, name)
            return MediationResult(self, analysis)


def _check_running(n_jobs: Any, progress: Any) -> None:
    whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and (not whole or n_jobs == 0):
        raise MediationError(
            f"n_jobs must be a number of workers, -1 for all cores, or None; got {n_jobs!r}."
        )
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise MediationError(f"progress must be True, False or None; got {progress!r}.")


def _estimator(study: Study, settings: Settings) -> TransportEstimator:
    """Tune every model on the whole sample."""
    sample = study.sample
    outcomes = [prepare_outcome(settings.outcome, sample, g, study.outcome_design) for g in (0, 1)]
    return TransportEstimator(
        settings.choice.prepare(sample, study.node_designs),
        outcomes,
        attribution_rule(settings.attribution, sample),
        {g: Ties(sample.groups[g], sample) for g in settings.sources},
        Trim(Propensity(sample, sample.predictors), settings.trim) if settings.trim else None,
    )
