"""The model: it checks the options, and joins the parts."""

import numbers
import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from stmediation.arrays import Array
from stmediation.data.checks import check_groups
from stmediation.data.dataset import Study
from stmediation.data.frame import get_vector
from stmediation.data.labels import GROUPS, POPULATIONS, effect_labels
from stmediation.data.specification import Specification
from stmediation.effects.attribution import ATTRIBUTIONS, attribution_rule
from stmediation.effects.estimator import TransportEstimator
from stmediation.effects.outcome import check_outcome_option, prepare_outcome, settle_outcome
from stmediation.effects.trimming import Trim
from stmediation.errors import MediationError, check_between, check_choice, check_count
from stmediation.inference.bootstrap import MAX_REPLICATES, Bootstrap, check_clusters
from stmediation.inference.schemes import Resampler, seed_from
from stmediation.results.analysis import Analysis, Settings, check_attribution
from stmediation.results.result import MediationResult
from stmediation.transport.options import choose_methods, parse_transport
from stmediation.transport.ties import Ties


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
        "forest". "auto" is least squares, or a logit for two values, with the curves and
        interactions that the data support.
    reference : {"control", "treated"}, optional
        Whose outcome model carries the indirect effect. By default each unit's own group's.
    attribution : {"sequential", "paths", "shapley"}
        How the indirect effect is split among the mediators.
    trim : float, optional
        Leave out of the averages the units whose counterfactual has an estimated probability
        below this of belonging to their own group, or whose covariates have of the other.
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
        reference: str | None = None,
        attribution: str = "sequential",
        trim: float | None = None,
        missing: str = "drop",
    ) -> None:
        arguments = {
            name: value for name, value in locals().items() if name not in ("self", "data")
        }
        caller = sys._getframe(1)
        self._build(arguments, data, ChainMap(dict(caller.f_locals), caller.f_globals), None)

    def _build(
        self, arguments: dict[str, Any], data: Any, scope: Mapping[str, Any], rows: Array | None
    ) -> None:
        """Check the arguments and read the data, or only these `rows` of it."""
        self._arguments, trim = arguments, arguments["trim"]
        check_choice("population", arguments["population"], POPULATIONS)
        check_choice("attribution", arguments["attribution"], ATTRIBUTIONS)
        check_choice("missing", arguments["missing"], ("drop", "raise"))
        if arguments["reference"] is not None:
            check_choice("reference", arguments["reference"], GROUPS)
        check_outcome_option(arguments["outcome"])
        if trim is not None and (isinstance(trim, bool) or not np.isscalar(trim) or trim != 0):
            check_between("trim", trim, 0, 1)
        self._transport = parse_transport(arguments["transport"])
        spec = Specification(
            arguments["formula"],
            arguments["dag"],
            data,
            scope,
            levels=(arguments["control"], arguments["treated"]),
            weights=arguments["weights"],
            missing=arguments["missing"],
        )
        if spec.weights is not None and spec.weights_column is None:
            arguments["weights"] = spec.weights.set_axis(spec.frame.index)  # our own copy
        self._study = Study(spec, among=rows)
        self._settings = self._settle(self._study)
        self.endog_names = self._study.sample.outcome.name
        self.exog_names = effect_labels(self._study.sample)

    def _variant(
        self, fitted: Analysis, scope: Mapping[str, Any], changes: Mapping[str, Any]
    ) -> Analysis:
        """This model with other arguments, on the rows of a fit and with its resamples."""
        for name in changes:
            check_choice("argument", name, self._arguments)
        spec, model = fitted.study.spec, Mediation.__new__(Mediation)
        positions = fitted.sample.gather(*(group.position for group in fitted.sample.groups))
        model._build(
            self._arguments | dict(changes), spec.frame, {**scope, **spec.scope}, positions
        )
        study, slot = model._study, np.zeros(len(spec.frame), dtype=np.intp)
        slot[positions] = np.arange(len(positions))
        slots = slot[study.sample.gather(*(group.position for group in study.sample.groups))]
        bootstrap = replace(
            fitted.bootstrap, sample=study.sample, resampler=fitted.bootstrap.resampler.among(slots)
        )
        estimator = _estimator(study, model._settings, bootstrap.resampler.clusters)
        return Analysis(study, model._settings, estimator, bootstrap, fitted.cluster_name)

    def __repr__(self) -> str:
        sample = self._study.sample
        mediators = ", ".join(variable.name for variable in sample.mediators)
        return f"<Mediation of {self.endog_names} ~ {sample.treatment} through {mediators}>"

    def _settle(self, study: Study) -> Settings:
        """Check the options against the sample."""
        designs = [*study.node_designs, study.outcome_design]
        options = self._arguments
        population, reference = options["population"], options["reference"]
        check_groups(study.sample, designs, POPULATIONS[reference or population])
        choice = choose_methods(self._transport, study.sample)
        check_attribution(options["attribution"], choice)
        written = study.spec.dag.outcome_terms is not None
        outcome = settle_outcome(options["outcome"], study.sample, written=written)
        trim = options["trim"] or None
        return Settings(population, choice, outcome, options["attribution"], trim, reference)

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
        resampler = Resampler.of(study.sample.nobs, clusters, seed)
        bootstrap = Bootstrap(study.sample, resampler, int(n_boot), n_jobs, progress)
        with threadpool_limits(1, "blas"):  # the matrices are narrow, and threads only slow them
            analysis = Analysis(
                study, settings, _estimator(study, settings, clusters), bootstrap, name
            )
            return MediationResult(self, analysis)


def _check_running(n_jobs: Any, progress: Any) -> None:
    whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and (not whole or n_jobs == 0):
        raise MediationError(
            f"n_jobs must be a number of workers, -1 for all cores, or None; got {n_jobs!r}."
        )
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise MediationError(f"progress must be True, False or None; got {progress!r}.")


def _estimator(study: Study, settings: Settings, clusters: Array | None) -> TransportEstimator:
    """Tune every model on the whole sample."""
    sample = study.sample
    outcomes = [
        prepare_outcome(
            settings.outcome,
            sample,
            g,
            study.outcome_design,
            None if clusters is None else clusters[slots],
        )
        for g, slots in enumerate(sample.slots)
    ]
    return TransportEstimator(
        settings.choice.prepare(sample, study.node_designs),
        outcomes,
        attribution_rule(settings.attribution, sample),
        {g: Ties(sample.groups[g], sample) for g in settings.sources},
        settings.reference_group,
        Trim(sample, settings.trim) if settings.trim else None,
    )
