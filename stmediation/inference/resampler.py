"""One set of resamples, shared by every statistic that is estimated on a sample.

`Resampler.infer` takes a `WeightedStatistic`, which is a function of the rows' weights, and returns
its draws. It knows no model. It applies every correction, in this order:

    1. On subsamples, the product of two estimation errors is rescaled.
    2. A surrogate's replicates are centred on the estimates.
    3. With few clusters, an adjusted jackknife takes the bootstrap's place.
    4. The scheme rescales its replicates, as for subsamples and damping.
    5. An estimated bias is added with each sign in turn. The standard error is then the root mean
       squared error, and the percentile interval is bias-aware (Armstrong and Kolesár, 2020).
    6. Each share is recomputed as the quotient of its two effects.
    7. The scheme makes the covariance positive semi-definite, as two-way clusters need.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from stmediation.arrays import Array, mean, ranked
from stmediation.data.sample import Sample, lies_within
from stmediation.errors import EstimationError, GraveRemark, MediationError, check_choice, listing
from stmediation.inference.few_clusters import FewClusters
from stmediation.inference.intervals import (
    FROM_QUANTILES,
    METHODS,
    Deferred,
    Inference,
    JackknifeOffer,
    no_percentiles,
    share_of,
    t_quantile,
)
from stmediation.inference.runner import (
    ReplicateJob,
    ReplicateValues,
    WeightFunction,
    run,
)
from stmediation.inference.schemes import MOST_WITH_TIES, Bootstrap, Scheme, SchemeDescription
from stmediation.inference.statistic import PILOT, WeightedStatistic
from stmediation.warning import BootstrapWarning, DesignWarning, warn

MAX_DRAWS = 50_000_000  # replicates times estimates: a few copies of them fit in 2 GB
# If a larger share of its replicates fail, the rest are selected, and an estimate gets no error.
_MOST_FAILED = 0.5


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

    def for_effects(self, sample: Sample, subgroups: Array | None, *, of_quantiles: bool) -> Self:
        """The same resamples, with the check for few clusters made anew for other effects.

        Those are in this `sample`, and perhaps within `subgroups`, which are masks of its rows.
        Effects in the whole sample keep any jackknife that it has, so that they can be paired.
        """
        if subgroups is None and not of_quantiles and sample is self.few.sample:
            return self
        clusters = self.among(sample).unit_of_row if self.draws_clusters else None
        kept = self.few.jackknife if subgroups is None else None
        few = FewClusters(
            sample, self.scheme, clusters, self.n_units, subgroups, kept, of_quantiles
        )
        if self.scheme.subsamples and few.jackknife:  # a subsample would lose those few clusters
            return replace(self.with_full_bootstrap(), few=few)
        scheme = self.scheme.smoothed() if of_quantiles else self.scheme
        return replace(self, scheme=scheme, few=few)

    def with_full_bootstrap(self) -> Self:
        """A copy with the ordinary bootstrap in place of a cheaper one."""
        full = Bootstrap(self.scheme.count, self.seed, treated_df=self.scheme.df)
        return replace(self, scheme=full)

    def with_interval(self, method: str | None) -> Self:
        """A copy with this default method of intervals. It refuses one that the scheme lacks."""
        if method is None or (method == "percentile" and not self.scheme.percentiles):
            return self
        check_choice("interval", method, METHODS)
        if method == "jackknife" and self._why_no_jackknife("interval"):
            raise MediationError(self._why_no_jackknife("interval"))
        if method not in ("normal", "jackknife") and not self.scheme.percentiles:
            raise no_percentiles(method, self.in_words, "interval")
        named = replace(self, interval=method)
        if warning := named.warning_of_few_clusters(method):
            warn(warning)
        return named

    def warning_of_few_clusters(self, method: str | None) -> DesignWarning | None:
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
        """A copy whose errors come from its own scheme, however few the clusters."""
        return replace(self, few=replace(self.few, clusters=None, kept=None))

    @property
    def default_scheme(self) -> Scheme:
        """The scheme that the standard errors come from."""
        jackknife = self.few.jackknife if self._adjusts and not self.few.on_heaps else None
        return jackknife or self.scheme

    @property
    def description(self) -> SchemeDescription:
        """What summaries and tables say of those errors."""
        return self.few.description if self._adjusts else self.scheme.description

    @property
    def df(self) -> float:
        """The least degrees of freedom of any effect's variance."""
        return self.few.least_df if self._adjusts else self.scheme.df

    def among(self, sample: Sample) -> Self:
        """The same resamples, for another sample of the same rows of the frame, or of fewer."""
        positions = self.sample.everyone.position
        units = np.arange(self.n_units) if self.unit_of_row is None else self.unit_of_row
        unit_at_position = np.zeros(positions.max() + 1, dtype=np.intp)
        unit_at_position[positions] = units
        return replace(self, sample=sample, unit_of_row=unit_at_position[sample.everyone.position])

    def times(self, count: int) -> Self:
        """A copy with `count` replicates. The first ones do not change."""
        if self.scheme.needs_all and count not in (0, self.scheme.count):
            raise MediationError(
                f"The variance needs all the fit's {self.in_words}. Leave out n_boot, or pass 0."
            )
        return replace(self, scheme=replace(self.scheme, count=count))  # type: ignore[type-var]

    @property
    def complete_df(self) -> float:
        """The complete-data degrees of freedom, for Rubin's rules."""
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

    # The replicates' weights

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
        """Whether every replicate gives one factor to the `rows` that share a code in `levels`."""
        if self.scheme.by_row:
            return self.scheme.keeps_whole(levels, rows)
        return self.unit_of_row is not None and lies_within(levels, self.unit_of_row[rows])

    def covariance_of_sums(self, influence: Array) -> Array:
        """The scheme's covariance (k, k) of the sums of some columns (rows, k)."""
        # Sums are cheap, and 3,000 replicates give their standard errors to within 2%.
        scheme = self.scheme if self.scheme.needs_all else self.times(3000).scheme
        replicates, totals = np.arange(scheme.count), influence.sum(axis=0)
        sums = np.array([self._factors(replicate) @ influence for replicate in range(scheme.count)])
        sums = scheme.reconciled(scheme.finish(sums, totals, self.n_units))
        return scheme.covariance(sums, replicates, totals)

    def deviation_scale(self) -> float:
        """The standard error of an estimate, over the standard deviation of its raw replicates.

        It is 1 for a bootstrap, and is measured on the mean outcome. With few degrees of freedom it
        is raised by the ratio of Student's critical value to the normal one.
        """
        scheme, rows = self.scheme, self.sample.everyone
        means = np.full((scheme.runs, 1), np.nan)
        for replicate in range(scheme.runs):
            with suppress(EstimationError):  # the resample has lost a group
                means[replicate] = mean(rows.y, self.weights(replicate))
        point = np.array([mean(rows.y, rows.weights)])
        draws = scheme.finish(means.copy(), point, self.n_units)
        ran = np.flatnonzero(np.isfinite(draws))
        if len(ran) < 2:
            return np.nan
        error = np.sqrt(scheme.covariance(draws[ran], ran, point)[0, 0])
        widening = t_quantile(self.df, 0.975) / t_quantile(np.inf, 0.975)
        return float(error / np.nanstd(means, ddof=1) * widening)

    # From a function of the weights to draws

    def evaluate(
        self, function: WeightFunction, width: int, title: str, runs: int | None = None
    ) -> ReplicateValues:
        """The raw values of a function that gives `width` of them, in the first `runs` replicates.

        By default those are all that the scheme runs. `title` names the work in messages.
        """
        runs = self.scheme.runs if runs is None else runs
        replicates = run(
            ReplicateJob(function, self.weights), runs, width, title, self.n_jobs, self.progress
        )
        if self.scheme.subsamples:  # a level that a subsample lacks is not rare
            replicates.remarks.clear()
        return replicates

    def infer(
        self, statistic: WeightedStatistic, title: str, replicates: ReplicateValues | None = None
    ) -> Inference:
        """The estimates with their draws, under every correction that they need.

        A caller that has had to `evaluate` the scheme's `replicates` already can pass them. They
        are then used however few the clusters.
        """
        if replicates is None:
            self._check_size(len(statistic.point), title)
            statistic = self._corrected_for_subsamples(statistic)
            if self._adjusts and self.few.on_heaps:
                return self._widened_bootstrap(statistic, title)
            if self._adjusts:
                return self._adjusted_jackknife(statistic, title)
            replicates = self._run(statistic, self.scheme, title)
        self._warn_of_failures(replicates, title)
        return self._inference(statistic, self.scheme, replicates)

    def _check_size(self, estimates: int, title: str) -> None:
        if self.scheme.count * estimates > MAX_DRAWS:
            raise MediationError(
                f"{estimates:,} estimates in {self.scheme.count:,} replicates of {title} are "
                f"too many: the limit on their product is {MAX_DRAWS:,}. Ask for fewer quantiles, "
                "subgroups or paths, or pass a smaller n_boot."
            )

    def _corrected_for_subsamples(self, statistic: WeightedStatistic) -> WeightedStatistic:
        """The statistic, with its products rescaled if the replicates are subsamples."""
        if not (self.scheme.subsamples and self.scheme.count):
            return statistic.using(statistic.function)

        def pilot(function: WeightFunction, width: int) -> Array:
            return self.evaluate(function, width, "a pilot", PILOT).values

        scale, weights = self.scheme.scale(self.n_units), self.sample.weights
        return statistic.using(statistic.corrected_function(scale, weights, self.weights(0), pilot))

    def _run(self, statistic: WeightedStatistic, scheme: Scheme, title: str) -> ReplicateValues:
        """The statistic under a scheme's weights, with any surrogate centred on the estimates."""
        resampler = replace(self, scheme=scheme)
        evaluate = partial(resampler.evaluate, statistic.function, len(statistic.point), title)
        replicates = evaluate()
        if not scheme.can_finish(replicates.values[:, ~statistic.is_share], self.n_units):
            replicates = evaluate(scheme.count)
        if statistic.offset is None:
            return replicates
        return replace(replicates, values=replicates.values + statistic.offset)

    def _draws(self, statistic: WeightedStatistic, scheme: Scheme, values: Array) -> Array:
        """The draws (replicates, estimates), from the values of the replicates that were run."""
        draws = scheme.finish(values, statistic.point, self.n_units)
        if not len(draws):
            return draws

        if statistic.bias is not None:
            signs = np.resize([1.0, -1.0], len(draws))  # which add the squared bias to the variance
            draws = draws + np.outer(signs, statistic.bias) / np.sqrt(scheme.variance_multiplier)

        for share, indirect, total in statistic.layout.quotient_slices():
            draws[:, share] = share_of(draws[:, indirect], draws[:, total])

        effects = statistic.layout.effects
        for start in range(0, draws.shape[1], effects):
            column = slice(start, start + effects)
            draws[:, column] = scheme.reconciled(draws[:, column])
        return draws

    def _inference(
        self, statistic: WeightedStatistic, scheme: Scheme, replicates: ReplicateValues
    ) -> Inference:
        values = replicates.values
        mostly_failed = np.isnan(values).sum(axis=0) > _MOST_FAILED * len(values)
        return Inference(
            point=statistic.point,
            draws=self._draws(statistic, scheme, np.where(mostly_failed, np.nan, values)),
            shares=statistic.is_share,
            scheme=scheme,
            jackknife=Deferred(self._leave_out_estimates, statistic),
            leave_out=self._leave_out,
            failures=replicates.failures,
            remarks=replicates.remarks,
            default_method=self.interval,
        )

    # Few clusters

    def _adjusted_jackknife(self, statistic: WeightedStatistic, title: str) -> Inference:
        """The estimates with the adjusted jackknife's replicates. The bootstrap is deferred."""
        jackknife, point = self.default_scheme, statistic.point
        replicates = self._run(statistic, jackknife, title)
        scales, df, irrelevant = self._adjustments(statistic)
        # A replicate that fails in one subgroup would not have moved the effects of the others.
        values = np.where(np.isnan(replicates.values) & irrelevant, point, replicates.values)
        values = point + (values - point) * scales
        # Any other that fails has left out the most influential cluster, so the error is unknown.
        values[:, np.isnan(values).any(axis=0)] = np.nan
        if replicates.failures:
            self._warn_of_failed_jackknife(replicates.failures, title)
        adjusted = ReplicateValues(values, replicates.failures, remarks=Counter())
        return replace(
            self._inference(statistic, jackknife, adjusted),
            own_df=df,
            bootstrap=Deferred(self._bootstrap_of_few, statistic, "the bootstrap"),
        )

    def _widened_bootstrap(self, statistic: WeightedStatistic, title: str) -> Inference:
        """The estimates with the bootstrap's replicates, and the jackknife's degrees of freedom."""
        plain = self._bootstrap_of_few(statistic, title)
        scales, df, _ = self._adjustments(statistic)
        draws = np.where(np.isnan(scales), np.nan, plain.draws)
        return replace(plain, draws=draws, own_df=df, bootstrap=Deferred(replace, plain))

    def _bootstrap_of_few(self, statistic: WeightedStatistic, title: str) -> Inference:
        """The bootstrap with no warning of failures: some resamples are bound to lose a group."""
        return self._inference(statistic, self.scheme, self._run(statistic, self.scheme, title))

    def _adjustments(self, statistic: WeightedStatistic) -> tuple[Array, Array, Array]:
        layout = statistic.layout
        return self.few.adjustments(layout.arms, len(statistic.point) // layout.effects)

    # The jackknife behind method="jackknife", and BCa's acceleration

    def _leave_out_estimates(self, statistic: WeightedStatistic) -> Array:
        """The jackknife's draws, (replicates, estimates)."""
        scheme = self._leave_out.scheme
        return self._draws(statistic, scheme, self._run(statistic, scheme, "jackknife").values)

    @cached_property
    def _leave_out(self) -> JackknifeOffer:
        scheme = self.scheme.leaving_out(self.n_units, self.seed)
        refusal = self._why_no_jackknife("method")
        warning = None if refusal else warning_of_ties(self.sample, scheme.count)
        return JackknifeOffer(scheme, refusal, warning)

    def _why_no_jackknife(self, argument: str) -> str:
        """The refusal of a jackknife that this argument asked for, or "" if it can be had."""
        if self.scheme.why_no_jackknife:
            return f"{self.scheme.why_no_jackknife} Leave out {argument}=."
        if not self.draws_clusters:
            return "The jackknife leaves out one cluster at a time. Pass cluster= to fit."
        return ""

    # Failed replicates

    def _warn_of_failed_jackknife(self, failures: Counter[str], title: str) -> None:
        name, cause = self.sample.cluster_name, failures.most_common(1)[0][0]
        warn(
            DesignWarning(
                f"Without one of the few clusters of {name!r}, {title} fails: {cause}. So the "
                "effects that rest on it have no errors.",
                "Drop the terms, or merge the subgroups, that only it informs.",
                variables=[name],
            )
        )

    def _warn_of_failures(self, replicates: ReplicateValues, title: str) -> None:
        runs, failed = len(replicates.values), replicates.failures.total()
        has_no_errors = failed > (0 if self.scheme.leaves_out else _MOST_FAILED * runs)
        if has_no_errors or failed > 0.02 * runs:  # about one tail of a 95% interval
            consequence = "The intervals rest on the others and may be too narrow."
            if has_no_errors:
                consequence = "So the effects that they move have no errors."
            warn(
                BootstrapWarning(
                    f"{failed:,} of {runs:,} replicates of {title} failed: "
                    f"{commonest_causes(replicates.failures, 2)}. {consequence}",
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


def warning_of_ties(sample: Sample, count: int) -> DesignWarning | None:
    """The warning against a jackknife of `count` replicates, if the mediators have many ties."""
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


def commonest_causes(causes: Counter[str], most: int = 3) -> str:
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
