"""One set of resamples, shared by every estimator that is run on a sample."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from stmediation.arrays import Array, ranked
from stmediation.data.sample import Sample
from stmediation.effects.keys import Statistic, Values, share_of, share_positions
from stmediation.errors import EstimationError, MediationError, check_choice, listing, warn
from stmediation.inference.intervals import METHODS, USUAL, Inference, LeaveOut
from stmediation.inference.large import Subsamples
from stmediation.inference.runner import Job, Replicates, flatten, run
from stmediation.inference.schemes import Jackknife, Scheme
from stmediation.inference.surveys import Given, RaoWu, StratifiedJackknife
from stmediation.inference.two_way import TwoWay

_FAILURES_THAT_MATTER = 0.02  # about one tail of a 95% interval
_REMARKS_THAT_MATTER = 0.10
_SMOOTH_JACKKNIFE = 60  # replicates, up to which its errors are within a quarter of the bootstrap's
_LINEAR_REPLICATES = 3000  # they are only sums, and give a standard error to within 2%


class _Once:
    """Work that is done on first use."""

    def __init__(self, work: Callable[[], Array]) -> None:
        self._work = work

    @cached_property
    def _result(self) -> Array:
        return self._work()

    def __call__(self) -> Array:
        return self._result


def doubt_of_jackknife(sample: Sample, count: int) -> str:
    """Ties are shared out anew in each replicate, and a long jackknife magnifies that noise."""
    if count <= _SMOOTH_JACKKNIFE:
        return ""
    cells = sample.everyone
    tied = [
        v.name
        for j, v in enumerate(sample.graph.mediators)
        if ranked(cells.columns[j])[1] <= sample.nobs / 2
    ]
    return (
        f"With {count:,} jackknife replicates, the ties in {listing(tied)} can make a standard "
        "error a third too small or twice too large. Prefer the bootstrap, or other replicate "
        "weights."
    ) * bool(tied)


def tally(causes: Counter[str], most: int = 3) -> str:
    listed = [f"{cause} ({count:,})" for cause, count in causes.most_common(most)]
    return "; ".join(listed + ["other causes"] * (len(causes) > most))


@dataclass(frozen=True)
class Resampler:
    sample: Sample
    scheme: Scheme
    size: int  # the rows or clusters that the scheme weights
    draw: Array | None  # which of them each row goes with, if not its own
    seed: int
    n_jobs: int | None
    progress: bool | None
    interval: str = USUAL  # the default method of whatever is inferred

    @classmethod
    def of(
        cls, sample: Sample, scheme: Scheme, seed: int, n_jobs: int | None, progress: bool | None
    ) -> Self:
        draw = None if isinstance(scheme, Given | TwoWay) else sample.clusters
        size = sample.nobs if draw is None else int(draw.max()) + 1
        return cls(sample, scheme, size, draw, seed, n_jobs, progress)

    def with_interval(self, method: str) -> Self:
        """With this as the default method. One that the design cannot give is refused now."""
        check_choice("interval", method, METHODS)
        if method == "percentile":
            return self
        refusal = self._no_jackknife() if method == "jackknife" else ""
        if method not in ("normal", "jackknife") and not self.scheme.percentiles:
            refusal = (
                f"The {METHODS[method]} intervals have no meaning with {self.drawn}, which do not "
                "vary as the estimate does. Leave out method= for t intervals."
            )
        if refusal:
            raise MediationError(refusal.replace("method=", "interval="))
        return replace(self, interval=method)

    def among(self, sample: Sample) -> Self:
        """The same resamples, for another reading of the same rows or of fewer."""
        position = self.sample.everyone.position
        draw = np.zeros(position.max() + 1, dtype=np.intp)
        draw[position] = np.arange(self.size) if self.draw is None else self.draw
        return replace(self, sample=sample, draw=draw[sample.everyone.position])

    def times(self, count: int) -> Self:
        """With more replicates or fewer. The first ones stay the same."""
        if self.scheme.whole and count not in (0, self.scheme.count):
            raise MediationError(
                f"The variance needs all the fit's {self.drawn}. Leave out n_boot, or pass 0."
            )
        return replace(self, scheme=replace(self.scheme, count=count))  # type: ignore[type-var]

    def weights(self, replicate: int) -> Array:
        factors = self.scheme.factors(replicate, self.size)
        factors = factors if self.draw is None else factors.take(self.draw)
        if not all(factors[rows].any() for rows in self.sample.rows.values()):
            raise EstimationError("a group has no rows")
        return np.asarray(self.sample.weights * factors)

    def _run(self, estimator: Statistic, point: Values, title: str) -> Replicates:
        job = Job(estimator, self.weights, list(point))
        return run(job, self.scheme.runs, len(flatten(point)), title, self.n_jobs, self.progress)

    def covariance_of_sums(self, influence: Array) -> Array:
        """The design's covariance of the sums of these columns, for analytic standard errors."""
        scheme = self.scheme if self.scheme.whole else self.times(_LINEAR_REPLICATES).scheme
        factors = (scheme.factors(k, self.size) for k in range(scheme.count))
        sums = np.array([(f if self.draw is None else f[self.draw]) @ influence for f in factors])
        return scheme.covariance(sums, np.arange(len(sums)), influence.sum(axis=0))

    @cached_property
    def _leave_out(self) -> Scheme:
        return self.scheme.leaving_out(self.size, self.seed)

    @property
    def _doubt(self) -> str:
        return (
            "" if self._no_jackknife() else doubt_of_jackknife(self.sample, self._leave_out.count)
        )

    def _no_jackknife(self) -> str:
        """Why its intervals cannot be had, if so."""
        if not self.scheme.percentiles and not isinstance(self.scheme, Jackknife):
            return f"The jackknife does not follow {self.drawn}. Leave out method=."
        if isinstance(self.scheme, RaoWu) and not isinstance(self._leave_out, StratifiedJackknife):
            return (
                "The jackknife is for few clusters, and these strata hold many. Leave out method=."
            )
        if self.draw is None or self.sample.clusters is None:
            return "The jackknife leaves out one cluster at a time. Pass cluster= to fit."
        return ""

    def _jackknife(self, estimator: Statistic, point: Values) -> Array:
        resampler = replace(self, scheme=self._leave_out)
        values = resampler._run(estimator, point, "jackknife").values
        return resampler._finish(values, point, getattr(estimator, "bias", {}))

    def _finish(self, values: Array, point: Values, bias: Values) -> Array:
        """The scheme's replicates, with any bias added and taken off in turn, and their shares."""
        values = self.scheme.finish(values, flatten(point), self.size)
        if bias and len(values):
            signs = 1.0 - 2 * (np.arange(len(values)) % 2)
            if self.scheme.whole:  # its replicates are nearer together than estimates would be
                signs /= np.sqrt(self.scheme.variance_factor(1))
            values = values + np.outer(
                signs, flatten({k: bias.get(k, point[k] * 0) for k in point})
            )
        step = len(point)  # from one subgroup or statistic to the next
        for share, indirect, total in share_positions(list(point)):
            values[:, share::step] = share_of(values[:, indirect::step], values[:, total::step])
        return values

    @property
    def complete_df(self) -> float:
        """The degrees of freedom that Rubin's rules start from."""
        return min(self.scheme.df, self.size - 1)

    @property
    def units(self) -> str:
        return "rows" if self.sample.clusters is None else f"clusters of {self.sample.cluster_name}"

    @property
    def drawn(self) -> str:
        """The replicates in words."""
        return f"{self.scheme.count:,} {self.scheme.describe(self.units)}"

    def infer(self, estimator: Statistic, point: Values, title: str) -> Inference:
        """Run the replicates of the estimator whose point estimate this is."""
        return self.inference_from(self._run(estimator, point, title), estimator, point, title)

    def inference_from(
        self, out: Replicates, estimator: Statistic, point: Values, title: str
    ) -> Inference:
        """The same, from replicates that have been run."""
        count = self.scheme.runs
        failed, remarked = out.failures.total(), max(out.remarks.values(), default=0)
        if failed > _FAILURES_THAT_MATTER * count:
            warn(
                f"{failed:,} of {count:,} replicates of {title} failed: "
                f"{tally(out.failures)}. The intervals rest on the others and may be too narrow. "
                "Merge rare levels, or simplify the models."
            )
        if isinstance(self.scheme, Subsamples):  # a level that a subsample lacks is not rare
            out.remarks.clear()
        elif remarked > _REMARKS_THAT_MATTER * count:
            warn(
                f"In {remarked:,} of {count:,} replicates of {title} "
                f"{out.remarks.most_common(1)[0][0]}. The intervals may be too narrow: merge rare "
                "levels."
            )
        ratios = flatten({k: np.full(np.shape(value), k.is_ratio) for k, value in point.items()})
        jackknife = _Once(partial(self._jackknife, estimator, point))
        return Inference(
            flatten(point),
            self._finish(out.values, point, getattr(estimator, "bias", {})),
            ratios,
            self.scheme,
            jackknife,
            LeaveOut(self._leave_out, self._no_jackknife(), self._doubt),
            failures=out.failures,
            remarks=out.remarks,
            usual=self.interval,
        )
