"""One set of resamples, shared by every estimator that is run on a sample."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from stmediation.arrays import Array, ranked
from stmediation.data.clusters import lies_within
from stmediation.data.sample import Sample
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import Statistic, Values, share_of, share_positions
from stmediation.effects.learner_bias import replicator
from stmediation.errors import EstimationError, GraveRemark, MediationError, check_choice, listing
from stmediation.inference.few_clusters import FewClusters
from stmediation.inference.intervals import (
    FROM_QUANTILES,
    METHODS,
    Inference,
    LeaveOut,
    Once,
    no_percentiles,
)
from stmediation.inference.products import Crossed, Rescaled, on_subsamples
from stmediation.inference.runner import Job, Replicates, flatten, run
from stmediation.inference.schemes import MOST_WITH_TIES, Bootstrap, Description, Scheme
from stmediation.warning import BootstrapWarning, DesignWarning, silence, warn

MAX_DRAWS = 50_000_000  # replicates times estimates: a few copies of them fit in 2 GB
# Of an estimate's replicates. If more fail, the others are a chosen few, and it gets no error.
_MOST_FAILED = 0.5


def doubt_of_jackknife(sample: Sample, count: int) -> DesignWarning | None:
    """The warning against a jackknife of `count` replicates on this sample, if there is one."""
    if count <= MOST_WITH_TIES:
        return None
    tied = []
    for node, variable in enumerate(sample.graph.mediators):
        distinct_values = ranked(sample.everyone.columns[node])[1]
        if distinct_values <= sample.nobs / 2:
            tied.append(variable.name)
    if not tied:
        return None
    return DesignWarning(
        f"With {count:,} jackknife replicates, the ties in {listing(tied, 4)} can make a standard "
        "error a third too small or twice too large.",
        "Use the bootstrap.",
        variables=tied,
    )


def tally(causes: Counter[str], most: int = 3) -> str:
    """The commonest causes with their counts, as text."""
    listed = [f"{cause} ({count:,})" for cause, count in causes.most_common(most)]
    if len(causes) > most:
        listed.append("other causes")
    return "; ".join(listed)


def _advice_on(failures: Counter[str]) -> str:
    """What to do about the commonest cause of failed replicates."""
    if "separation" in failures.most_common(1)[0][0]:
        return "Use outcome='ols', which has a fit in every resample."
    return "Merge rare levels, or drop what hardly varies."


def _is_share(point: Values) -> Array:
    return flatten({key: np.full(np.shape(value), key.is_share) for key, value in point.items()})


@dataclass(frozen=True)
class Resampler:
    """A scheme applied to a sample. The scheme weights `n_units` rows or clusters."""

    sample: Sample
    scheme: Scheme
    n_units: int
    unit_of_row: Array | None  # None if each row is its own
    seed: int
    n_jobs: int | None
    progress: bool | None
    few: FewClusters  # whether the effects rest on too few clusters for a bootstrap
    interval: str | None = None  # the default method of whatever is inferred

    @classmethod
    def of(
        cls, sample: Sample, scheme: Scheme, seed: int, n_jobs: int | None, progress: bool | None
    ) -> Self:
        """The resampler of a sample's clusters, or else of its rows."""
        clusters = None if scheme.by_row else sample.clusters
        n_units = sample.nobs if clusters is None else int(clusters.max()) + 1
        few = FewClusters(sample, scheme, clusters, n_units)
        return cls(sample, scheme, n_units, clusters, seed, n_jobs, progress, few)

    def suited_to(self, fit: Fit, subgroups: Array | None = None) -> Self:
        """The same resamples, judged anew for the subgroups, periods or levels that a fit compares.

        `subgroups` are masks of its rows that the estimates set apart, if not the fit's own.
        Effects in the whole sample keep any jackknife that it has, so that they can be paired.
        """
        functional = fit.estimator.functional
        subgroups = functional.subgroups if subgroups is None else subgroups
        of_quantiles = functional.statistics is not None and functional.statistics.has_quantiles
        if subgroups is None and not of_quantiles and fit.sample is self.few.sample:
            return self
        clusters = self.among(fit.sample).unit_of_row if self.draws_clusters else None
        kept = self.few.jackknife if subgroups is None else None
        few = FewClusters(
            fit.sample, self.scheme, clusters, self.n_units, subgroups, kept, of_quantiles
        )
        if self.scheme.subsamples and few.jackknife:  # a subsample would lose those few clusters
            whole = Bootstrap(self.scheme.count, self.seed, treated_df=self.scheme.df)
            return replace(self, scheme=whole, few=few)
        scheme = self.scheme.smoothed() if of_quantiles else self.scheme
        return replace(self, scheme=scheme, few=few)

    def with_interval(self, method: str | None) -> Self:
        """The same with this default method. One that the design cannot give is refused now."""
        if method is None or (method == "percentile" and not self.scheme.percentiles):
            return self
        check_choice("interval", method, METHODS)
        if method == "jackknife" and self._why_no_jackknife("interval"):
            raise MediationError(self._why_no_jackknife("interval"))
        if method not in ("normal", "jackknife") and not self.scheme.percentiles:
            raise no_percentiles(method, self.in_words, "interval")
        named = replace(self, interval=method)
        if doubt := named.doubt_of_bootstrap(method):
            warn(doubt)
        return named

    def doubt_of_bootstrap(self, method: str | None) -> DesignWarning | None:
        """The warning against this method, if it takes the quantiles of too few clusters' draws."""
        if method is None or method not in FROM_QUANTILES:
            return None
        if not self.scheme.count or not self.few.jackknife:
            return None
        return DesignWarning(
            f"There are few clusters: {self.sample.cluster_name!r} has {self.n_units:,}, and in "
            f"effect {self.few.effective:.3g}. The {METHODS[method]} intervals are likely too "
            "narrow.",
            "The default ones allow for that: name no method.",
            variables=[self.sample.cluster_name],
            clusters=self.n_units,
        )

    @property
    def _adjusts(self) -> bool:
        """Whether errors allow for few clusters. They do not if the user chose the bootstrap."""
        chose_bootstrap = self.interval in FROM_QUANTILES
        return bool(self.scheme.count and not chose_bootstrap and self.few.jackknife)

    @property
    def unadjusted(self) -> Self:
        """The same, with the errors of its own scheme however few the clusters."""
        return replace(self, few=replace(self.few, clusters=None, kept=None))

    @property
    def default_scheme(self) -> Scheme:
        """The scheme that the standard errors come from."""
        jackknife = self.few.jackknife if self._adjusts and not self.few.on_heaps else None
        return jackknife or self.scheme

    @property
    def description(self) -> Description:
        """What summaries and tables say of those errors."""
        return self.few.description if self._adjusts else self.scheme.description

    @property
    def df(self) -> float:
        """The least degrees of freedom of any effect's variance."""
        return self.few.least_df if self._adjusts else self.scheme.df

    def among(self, sample: Sample) -> Self:
        """The same resamples, for another reading of the same rows or of fewer."""
        positions = self.sample.everyone.position
        units = np.arange(self.n_units) if self.unit_of_row is None else self.unit_of_row
        unit_at_position = np.zeros(positions.max() + 1, dtype=np.intp)
        unit_at_position[positions] = units
        return replace(self, sample=sample, unit_of_row=unit_at_position[sample.everyone.position])

    def times(self, count: int) -> Self:
        """The same with more replicates or fewer. The first ones do not change."""
        if self.scheme.whole and count not in (0, self.scheme.count):
            raise MediationError(
                f"The variance needs all the fit's {self.in_words}. Leave out n_boot, or pass 0."
            )
        return replace(self, scheme=replace(self.scheme, count=count))  # type: ignore[type-var]

    @property
    def complete_df(self) -> float:
        """The degrees of freedom that Rubin's rules start from."""
        return min(self.scheme.df, self.n_units - 1)

    @property
    def draws_clusters(self) -> bool:
        """Whether its units are the sample's clusters."""
        return self.sample.clusters is not None and not self.scheme.by_row

    @property
    def units(self) -> str:
        """What is resampled, in words."""
        return "rows" if self.sample.clusters is None else f"clusters of {self.sample.cluster_name}"

    @property
    def in_words(self) -> str:
        """The replicates in words, as in "1,000 resamples of rows"."""
        scheme = self.default_scheme
        return f"{scheme.count:,} {scheme.describe(self.units)}"

    def _factors(self, replicate: int) -> Array:
        """The factor on each row's weight, (rows,)."""
        by_unit = self.scheme.factors(replicate, self.n_units)
        return by_unit if self.unit_of_row is None else by_unit.take(self.unit_of_row)

    def weights(self, replicate: int) -> Array:
        """Each row's weight in one replicate, (rows,)."""
        factors = self._factors(replicate)
        if not all(factors[rows].any() for rows in self.sample.rows.values()):
            raise EstimationError("a group has no rows")
        return np.asarray(self.sample.weights * factors)

    def keeps_whole(self, levels: Array, rows: Array) -> bool:
        """Whether the design weights alike those of these `rows` that share a code in `levels`."""
        if self.scheme.by_row:
            return self.scheme.keeps_whole(levels, rows)
        return self.unit_of_row is not None and lies_within(levels, self.unit_of_row[rows])

    def covariance_of_sums(self, influence: Array) -> Array:
        """The design's covariance (k, k) of the sums of some columns (rows, k)."""
        # Sums are cheap, and 3,000 replicates give their standard errors to within 2%.
        scheme = self.scheme if self.scheme.whole else self.times(3000).scheme
        replicates, totals = np.arange(scheme.count), influence.sum(axis=0)
        sums = np.array([self._factors(replicate) @ influence for replicate in range(scheme.count)])
        sums = scheme.reconciled(scheme.finish(sums, totals, self.n_units))
        return scheme.covariance(sums, replicates, totals)

    def infer(self, estimator: Statistic, point: Values, title: str) -> Inference:
        """Run the replicates of the estimator whose point estimate this is."""
        estimates = flatten(point)
        if self.scheme.count * len(estimates) > MAX_DRAWS:
            raise MediationError(
                f"{len(estimates):,} estimates in {self.scheme.count:,} replicates of {title} are "
                f"too many: the limit on their product is {MAX_DRAWS:,}. Ask for fewer quantiles, "
                "subgroups or paths, or pass a smaller n_boot."
            )
        if not self._adjusts:
            return self.inference_from(self._run(estimator, point, title), estimator, point, title)
        if self.few.on_heaps:
            return self._widened_bootstrap(estimator, point, title)
        return self._adjusted_jackknife(estimator, point, title)

    def _widened_bootstrap(self, estimator: Statistic, point: Values, title: str) -> Inference:
        """The estimates with the bootstrap's replicates, and few clusters' degrees of freedom."""
        plain, (scales, df, _) = self._quietly(estimator, point, title), self.few.adjustments(point)
        draws = np.where(np.isnan(scales), np.nan, plain.draws)
        return replace(plain, draws=draws, own_df=df, bootstrap=Once(replace, plain))

    def _adjusted_jackknife(self, estimator: Statistic, point: Values, title: str) -> Inference:
        """The estimates with the adjusted jackknife's replicates. The bootstrap is put off."""
        leaving_out = replace(self, scheme=self.default_scheme)
        replicates = leaving_out._run(estimator, point, title)
        estimates, (scales, df, apart) = flatten(point), self.few.adjustments(point)
        # A replicate that fails in one subgroup would not have moved the effects of the others.
        values = np.where(np.isnan(replicates.values) & apart, estimates, replicates.values)
        values = estimates + (values - estimates) * scales
        # The cluster without which an estimate fails is the one that matters most to its error.
        values[:, np.isnan(values).any(axis=0)] = np.nan
        if replicates.failures:
            self._warn_of_no_errors(replicates.failures, title)
        return Inference(
            point=estimates,
            draws=leaving_out._draws(values, estimator, point),
            shares=_is_share(point),
            scheme=leaving_out.scheme,
            jackknife=Once(self._jackknife, estimator, point),
            leave_out=self._leave_out,
            failures=replicates.failures,
            usual=self.interval,
            own_df=df,
            bootstrap=Once(self._quietly, estimator, point, "the bootstrap"),
        )

    def _quietly(self, estimator: Statistic, point: Values, title: str) -> Inference:
        """The bootstrap of few clusters, some of whose resamples are bound to lose a group."""
        replicates = self._run(estimator, point, title)
        with silence():  # the summary counts the failures
            return self.inference_from(replicates, estimator, point, title)

    def _warn_of_no_errors(self, failures: Counter[str], title: str) -> None:
        name, cause = self.sample.cluster_name, failures.most_common(1)[0][0]
        warn(
            DesignWarning(
                f"Without one of the few clusters of {name!r}, {title} fails: {cause}. So the "
                "effects that rest on it have no errors.",
                "Drop the terms, or merge the subgroups, that only it informs.",
                variables=[name],
            )
        )

    def infer_effects(self, fit: Fit, title: str) -> Inference:
        """Run the replicates of a fit of the structural model."""
        return self.infer(replicator(fit, self._refitting), fit.estimate.values, title)

    def infer_classical(self, estimator: Statistic, point: Values, title: str) -> Inference:
        """Run the replicates of an estimator that is no quicker on a subsample."""
        if self.scheme.subsamples and self.scheme.count:
            scale = self.scheme.scale(self.n_units)
            rescaled = Rescaled(estimator, point, self.sample.weights, scale)
            estimator = on_subsamples(rescaled, point, self.weights)
        return self.infer(estimator, point, title)

    def _refitting(self, fit: Fit) -> Statistic:
        if self.scheme.subsamples and self.scheme.count:
            crossed = Crossed(fit.estimator, fit.model, self.scheme.scale(self.n_units))
            return on_subsamples(crossed, fit.estimate.values, self.weights)
        return fit.estimator

    def inference_from(
        self, replicates: Replicates, estimator: Statistic, point: Values, title: str
    ) -> Inference:
        """The same, from replicates that have been run."""
        if self.scheme.subsamples:  # a level that a subsample lacks is not rare
            replicates.remarks.clear()
        self._warn_of_trouble(replicates, title)
        values = replicates.values
        values = np.where(np.isnan(values).sum(axis=0) > _MOST_FAILED * len(values), np.nan, values)

        return Inference(
            point=flatten(point),
            draws=self._draws(values, estimator, point),
            shares=_is_share(point),
            scheme=self.scheme,
            jackknife=Once(self._jackknife, estimator, point),
            leave_out=self._leave_out,
            failures=replicates.failures,
            remarks=replicates.remarks,
            usual=self.interval,
        )

    def _run(self, estimator: Statistic, point: Values, title: str) -> Replicates:
        job = Job(estimator, self.weights, list(point))
        return run(job, self.scheme.runs, len(flatten(point)), title, self.n_jobs, self.progress)

    def _warn_of_trouble(self, replicates: Replicates, title: str) -> None:
        runs, failed = self.scheme.runs, replicates.failures.total()
        has_no_errors = failed > (0 if self.scheme.leaves_out else _MOST_FAILED * runs)
        if has_no_errors or failed > 0.02 * runs:  # about one tail of a 95% interval
            consequence = "The intervals rest on the others and may be too narrow."
            if has_no_errors:
                consequence = "So the effects that they move have no errors."
            warn(
                BootstrapWarning(
                    f"{failed:,} of {runs:,} replicates of {title} failed: "
                    f"{tally(replicates.failures, 2)}. {consequence}",
                    _advice_on(replicates.failures),
                    replicates=runs,
                    affected=failed,
                )
            )
        for remark, times in replicates.remarks.most_common():
            if isinstance(remark, GraveRemark) and times > 0.1 * runs:
                warn(
                    BootstrapWarning(
                        f"In {times:,} of {runs:,} replicates of {title} {remark}.",
                        "The intervals may be too narrow: merge rare levels.",
                        replicates=runs,
                        affected=times,
                    )
                )

    def _draws(self, values: Array, estimator: Statistic, point: Values) -> Array:
        """The draws (replicates, estimates), from the values of the replicates that were run."""
        draws = self.scheme.finish(values, flatten(point), self.n_units)
        if not len(draws):
            return draws

        bias = getattr(estimator, "bias", {})
        if bias:  # a learner's is added and taken off in turn, which adds its square to a variance
            biases = flatten({key: bias.get(key, 0 * value) for key, value in point.items()})
            signs = np.resize([1.0, -1.0], len(draws))
            draws = draws + np.outer(signs, biases) / np.sqrt(self.scheme.magnification)

        step = len(point)  # from one subgroup or statistic to the next
        for share, indirect, total in share_positions(list(point)):
            draws[:, share::step] = share_of(draws[:, indirect::step], draws[:, total::step])
        for start in range(0, draws.shape[1], step):
            effects = slice(start, start + step)
            draws[:, effects] = self.scheme.reconciled(draws[:, effects])
        return draws

    @cached_property
    def _leave_out(self) -> LeaveOut:
        scheme = self.scheme.leaving_out(self.n_units, self.seed)
        refusal = self._why_no_jackknife("method")
        doubt = None if refusal else doubt_of_jackknife(self.sample, scheme.count)
        return LeaveOut(scheme, refusal, doubt)

    def _why_no_jackknife(self, argument: str) -> str:
        """The refusal of a jackknife that this argument asked for, or "" if it can be had."""
        if self.scheme.why_no_jackknife:
            return f"{self.scheme.why_no_jackknife} Leave out {argument}=."
        if not self.draws_clusters:
            return "The jackknife leaves out one cluster at a time. Pass cluster= to fit."
        return ""

    def _jackknife(self, estimator: Statistic, point: Values) -> Array:
        """The leave-out estimates, (replicates, estimates)."""
        resampler = replace(self, scheme=self._leave_out.scheme)
        values = resampler._run(estimator, point, "jackknife").values
        return resampler._draws(values, estimator, point)
