"""The model: it checks the options, and joins the parts."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stmediation.checks.findings import check_fit
from stmediation.checks.first_stage import check_common_slopes, check_first_stages
from stmediation.data.frame import Frame
from stmediation.effects.estimator import Estimator, Fit
from stmediation.effects.keys import MAIN, SHARE, blocks_of, labels, mediator_keys
from stmediation.effects.options import Options
from stmediation.effects.replicates import statistic_of_fit
from stmediation.errors import MediationError
from stmediation.estimands.analysis import Analysis, check_options, read_dataset
from stmediation.formula.names import callers_scope
from stmediation.inference.resampler import Resampler
from stmediation.inference.runner import local_cores
from stmediation.inference.sampling import USUAL_REPLICATES, SamplingDesign
from stmediation.inference.schemes import seed_from
from stmediation.inference.surveys import ReplicateWeights
from stmediation.process import one_blas_thread
from stmediation.progress import step, steps
from stmediation.results.result import MediationResult
from stmediation.threads import on_cores
from stmediation.warning import gathering, in_full, warn_now, warnings_or_raise


class Mediation:
    """A gap in outcomes between two groups, to be split along a DAG of mediators.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment"``, or ``"outcome ~ treatment | covariates | fixed effects"`` with
        one bar or two. ``continuous(treatment, shift=1)`` marks a dose, and
        ``"y ~ staggered(post) | covariates | unit + period"`` a treatment that units adopt at
        different times. Formulas are evaluated as Python: take them only from sources you trust.
    dag : str or list of str
        One ``"child ~ parents"`` formula for each mediator, separated by ``;`` or new lines,
        and ``"name := expression"`` for each derived variable.
    data : DataFrame
        A pandas or polars frame, or an Arrow table. It is never changed.
    control, treated : optional
        The levels compared. With two, the first in sorted order is the control by default, unless
        it plainly is not, as "treated" before "untreated". Then, or with more levels, `control` is
        needed, and `treated` is one level, a list, or by default all the others; rows at any other
        level are left out. For a continuous treatment, values of it.
    weights : str or array, optional
        Sampling weights. Their scale does not matter.
    population : {"control", "treated", "all"}, optional
        The units that are moved to the other group, and over which effects are averaged. By
        default it is the control group, or under ``staggered()`` the treated rows.
    transport : str, object or dict
        A name, a configured object from :mod:`stmediation.transport`, or a dict of these by
        mediator. One method applies to each mediator that it can serve; the rest stay "auto".
    outcome : str or scikit-learn estimator
        The outcome's model: "ols", "logit", "probit", "poisson", "spline" or "forest". "auto" is
        least squares, or a logit for two values, with curves and interactions that are shrunk
        as far as the data call for. An outcome of three labels or more has such a model for each,
        and effects on each label's probability.
    reference : {"control", "treated"}, optional
        Whose outcome model carries the indirect effect. By default each unit's own group's.
    attribution : {"sequential", "paths", "shapley"}
        How the indirect effect is split among the mediators.
    trim : float, optional
        Leave out of the averages the units whose counterfactual has an estimated probability
        below this of belonging to their own group, or whose covariates have of the other.
    missing : {"drop", "raise"}
        Drop incomplete rows once, for all models, or refuse them.
    slopes : {"shared", "separate"}, optional
        "shared" gives the groups the same slopes, in the outcome and in every mediator's law.
        "separate" fits each group alone. By default the "auto" models share what the data cannot
        tell apart, and the named ones are separate.
    exposure : str or array, optional
        The time or the population at risk of a count, for ``outcome="poisson"``. Its log is an
        offset, and a covariate in every mediator's law. Effects are on the count, at each unit's
        own exposure.
    as_is : str or list of str, optional
        Columns whose numbers are all real amounts, though they look like codes: 999 for no answer,
        1 and 2 for an event, or an identifier.
    instruments : dict, optional
        The excluded instruments of the treatment or of a mediator that is confounded, as in
        ``{"educ": "distance + tuition"}``. Each key is a number or has two values, and gets a
        linear first stage, whose residual is a control function in the later equations.

    Attributes
    ----------
    endog_names : str
        The outcome.
    exog_names : list of str
        The labels of the effects.

    References
    ----------
    Fernandes Machado, Voitsitska, Charpentier and Gallic (2026); Wooldridge (2015) for instruments.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.load_compas()
    >>> model = stm.Mediation("recid ~ race", "priors ~ age", data, control="Non-White")
    >>> model.exog_names
    ['indirect', 'direct', 'total', 'indirect[age]', 'indirect[priors]', 'share_mediated']
    >>> effects = model.fit(n_boot=0).params
    >>> bool(abs(effects["indirect"] + effects["direct"] - effects["total"]) < 1e-9)
    True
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
        population: str | None = None,
        transport: Any = "auto",
        outcome: Any = "auto",
        reference: str | None = None,
        attribution: str = "sequential",
        trim: float | None = None,
        missing: str = "drop",
        slopes: str | None = None,
        exposure: Any = None,
        as_is: str | Sequence[str] = (),
        instruments: Mapping[str, str | Sequence[str]] | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "data")}
        self._options = Options(**given)
        scope = callers_scope()
        with gathering() as findings:
            self._dataset = read_dataset(self._options, Frame(data), scope)
        self._notes = findings.notes
        for name in ("weights", "exposure"):
            column = getattr(self._dataset.selection, name)
            if column is not None and not isinstance(given[name], str):
                own_copy = column.set_axis(self._dataset.frame.index)  # safe from later edits
                self._options = replace(self._options, **{name: own_copy})

        sample = self._dataset.sample
        keys = [*MAIN, *mediator_keys(sample.graph), SHARE]
        self.endog_names = sample.graph.outcome.name
        self.exog_names: list[str] = []
        for block in blocks_of(sample):
            self.exog_names += labels(key.in_block(block) for key in keys)

    def __repr__(self) -> str:
        sample = self._dataset.sample
        mediators = ", ".join(variable.name for variable in sample.graph.mediators)
        return f"<Mediation of {self.endog_names} ~ {sample.treatment.name} through {mediators}>"

    @gathering()
    def fit(
        self,
        *,
        n_boot: int = USUAL_REPLICATES,
        cluster: Any = None,
        strata: Any = None,
        replicates: ReplicateWeights | None = None,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        bootstrap: str = "auto",
        interval: str | None = None,
        lonely_psu: str = "fail",
    ) -> MediationResult:
        """Estimate the effects, and bootstrap them.

        Parameters
        ----------
        n_boot : int
            The number of replicates. 0 gives point estimates alone.
        cluster : str, array or list of two str, optional
            Resample whole clusters in place of rows. Two columns give two-way clustering, and
            ``"state^year"`` is the combinations of two, as in the formula.
        strata : str or array, optional
            Resample within strata, from the whole frame. Clusters' codes may repeat across them.
        replicates : ReplicateWeights, optional
            A survey's own replicate weights, in place of the bootstrap and all its options.
        rng : int or numpy.random.Generator, optional
            Governs the resampling alone. By default a seed is drawn, and shown in the summary.
        n_jobs : int, optional
            The most cores to use, counted as in joblib. By default long work uses them all, and
            short work starts no worker. The draws do not depend on it.
        progress : bool, optional
            Show a progress bar. By default only on long work in a terminal or a notebook.
        bootstrap : {"auto", "full", "fast", "jackknife"}
            "full" refits the models on resamples of the whole sample. "fast" approximates that by
            rescaled subsamples or linearised replicates, if the sample allows it. "auto" does so
            from 50,000 rows. "jackknife" leaves out each of a few clusters instead.
        interval : {"percentile", "normal", "bc", "bca", "basic", "jackknife"}
            The default method of ``conf_int``, ``pvalues`` and ``summary``, on the result and on
            all that is made from it. With "normal" they follow the standard error, as in Stata.
            If none is named it is "percentile", unless the effects rest on few clusters. Then
            errors come from an adjusted jackknife, and intervals from the t law.
        lonely_psu : {"fail", "certainty", "remove", "adjust", "average"}
            What a stratum with one cluster adds to the variance, as in R's survey. "certainty" and
            "remove" add nothing, "adjust" its distance from the whole sample's mean, and "average"
            the other strata's average. By default it is refused.

        Returns
        -------
        MediationResult
            The effects, with their replicates.

        References
        ----------
        Rao and Wu (1988) for strata; Cameron, Gelbach and Miller (2011) for two-way clusters;
        MacKinnon, Nielsen and Webb (2023) and Hansen (2025) for the jackknife.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=30, rng=0)
        >>> result.params[["indirect", "direct", "total"]].round(2).tolist()
        [0.33, 2.91, 3.24]
        >>> result.draws.shape
        (30, 5)
        """
        design = SamplingDesign(n_boot, cluster, strata, replicates, bootstrap, lonely_psu)
        _check_running(n_jobs, progress)
        seed = seed_from(rng)
        dataset = design.applied(self._dataset.branch())
        sample = dataset.sample
        if sample.nobs < self._dataset.sample.nobs:  # some rows lack a cluster or a stratum
            check_options(self._options, dataset)
        scheme = design.scheme(dataset, seed)
        resampler = Resampler.of(sample, scheme, seed, n_jobs, progress).with_interval(interval)

        with one_blas_thread(), on_cores(local_cores(n_jobs), sample.nobs):
            with steps(len(sample.graph.parents) + 3, "the estimate", progress):
                estimator = Estimator.tune(sample, dataset.identification, self._options)
                with step("moving the units"):
                    fit = Fit(estimator)
                    _ = fit.estimate  # worked out now, under this step's name
                with step("checks"):
                    warnings = warnings_or_raise(check_fit(fit, dataset.spec))
                    warnings += check_first_stages(fit, resampler)
                    warnings += warnings_or_raise(check_common_slopes(fit, resampler))
            untold = warn_now(*warnings)  # before the long work, so that the user can stop it
            title = "the fit" if resampler.default_scheme.needs_all else "the bootstrap"
            inference = resampler.infer(statistic_of_fit(fit), title)
        checks = in_full(warnings)
        notes = [note for note in dict.fromkeys([*self._notes, *untold]) if note not in checks]
        analysis = Analysis(self._options, dataset, fit, resampler, inference, checks, notes)
        return MediationResult._of_fit(self, analysis)


def _check_running(n_jobs: Any, progress: Any) -> None:
    whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and (not whole or n_jobs == 0):
        raise MediationError(
            f"n_jobs must be a number of workers, -1 for all cores, or None; got {n_jobs!r}."
        )
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise MediationError(f"progress must be True, False or None; got {progress!r}.")
