"""One set of resamples, shared by every estimator that is run on a sample."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from stmediation.arrays import Array
from stmediation.data.dataset import FEW_CLUSTERS
from stmediation.data.sample import Sample
from stmediation.effects.estimands import SHARE, Estimator, Values, is_label
from stmediation.errors import EstimationError, MediationError, warn
from stmediation.inference.intervals import Inference
from stmediation.inference.large import Subsamples
from stmediation.inference.runner import Job, Replicates, flatten, run
from stmediation.inference.schemes import JACKKNIFE_GROUPS, Jackknife, Scheme

_FAILURES_THAT_MATTER = 0.02  # about one tail of a 95% interval
_REMARKS_THAT_MATTER = 0.10


def check_clusters(sample: Sample) -> None:
    """Refuse clusters that cannot be resampled, and warn when they are few."""
    assert sample.clusters is not None
    name = sample.cluster_name
    counts = {k: len(np.unique(sample.clusters[sample.rows[k]])) for k in sample.groups}
    total, least = len(np.unique(sample.clusters)), min(counts, key=counts.__getitem__)
    if counts[least] < 2:
        raise MediationError(
            f"All of {sample.describe(least)} is in one cluster of {name!r}, so its sampling error "
            "cannot be estimated. Cluster at a finer level."
        )
    if total < FEW_CLUSTERS or counts[least] < FEW_CLUSTERS / 3:
        warn(
            f"There are few clusters: {name!r} has {total:,}, and {counts[least]:,} hold rows of "
            f"{sample.describe(least)}. The intervals are likely too narrow; cluster at a finer "
            "level if the design allows."
        )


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

    @classmethod
    def of(
        cls, sample: Sample, scheme: Scheme, seed: int, n_jobs: int | None, progress: bool | None
    ) -> Self:
        size = sample.nobs if sample.clusters is None else int(sample.clusters.max()) + 1
        return cls(sample, scheme, size, sample.clusters, seed, n_jobs, progress)

    def among(self, sample: Sample) -> Self:
        """The same resamples, for another reading of the same rows or of fewer."""
        position = self.sample.everyone.position
        draw = np.zeros(position.max() + 1, dtype=np.intp)
        draw[position] = np.arange(self.size) if self.draw is None else self.draw
        return replace(self, sample=sample, draw=draw[sample.everyone.position])

    def times(self, count: int) -> Self:
        """With more replicates or fewer. The first ones stay the same."""
        return replace(self, scheme=replace(self.scheme, count=count))  # type: ignore[type-var]

    def weights(self, replicate: int) -> Array:
        factors = self.scheme.factors(replicate, self.size)
        factors = factors if self.draw is None else factors.take(self.draw)
        if not all(factors[rows].any() for rows in self.sample.rows.values()):
            raise EstimationError("a group has no rows")
        return np.asarray(self.sample.weights * factors)

    def _run(self, estimator: Estimator, point: Values, title: str) -> Replicates:
        job = Job(estimator, self.weights, list(point))
        return run(job, self.scheme.runs, len(flatten(point)), title, self.n_jobs, self.progress)

    def _jackknife(self, estimator: Estimator, point: Values) -> Array:
        scheme = Jackknife(min(self.size, JACKKNIFE_GROUPS), self.seed)
        return replace(self, scheme=scheme)._run(estimator, point, "jackknife").values

    def _finish(self, values: Array, point: Values, bias: Values) -> Array:
        """The scheme's replicates, with any bias added and taken off in turn, and their shares."""
        values, labels = self.scheme.finish(values, flatten(point), self.size), list(point)
        if bias:
            signs = 1 - 2 * (np.arange(len(values)) % 2)
            values = values + np.outer(
                signs, flatten({k: bias.get(k, point[k] * 0) for k in point})
            )
        for share in (label for label in labels if is_label(label, SHARE)):
            indirect, total, ratio = (
                values[:, labels.index(share.removesuffix(SHARE) + k) :: len(labels)]
                for k in ("indirect", "total", SHARE)
            )
            ratio[:] = indirect / np.where(total == 0, np.nan, total)
        return values

    @property
    def drawn(self) -> str:
        """The replicates in words."""
        sample = self.sample
        drawn = "rows" if sample.clusters is None else f"clusters of {sample.cluster_name}"
        return f"{self.scheme.count:,} {self.scheme.describe(drawn)}"

    def infer(self, estimator: Estimator, point: Values, title: str) -> Inference:
        """Run the replicates of the estimator whose point estimate this is."""
        out, count = self._run(estimator, point, title), self.scheme.runs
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
        ratios = flatten(
            {k: np.full(np.shape(value), is_label(k, SHARE)) for k, value in point.items()}
        )
        jackknife = partial(self._jackknife, estimator, point)
        return Inference(
            flatten(point),
            self._finish(out.values, point, getattr(estimator, "bias", {})),
            ratios,
            self.scheme,
            jackknife,
            failures=out.failures,
            remarks=out.remarks,
        )
