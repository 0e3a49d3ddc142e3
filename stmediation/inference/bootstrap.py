"""One bootstrap, shared by every estimator that is run on a sample."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from stmediation.arrays import Array
from stmediation.data.labels import Estimator
from stmediation.data.sample import Sample
from stmediation.errors import MediationError, warn
from stmediation.inference.runner import Job, Replicates, run
from stmediation.inference.schemes import Resampler

MAX_REPLICATES = 1_000_000
FEW_CLUSTERS = 30
_FAILURES_THAT_MATTER = 0.02
_REMARKS_THAT_MATTER = 0.10


def check_clusters(name: str, codes: tuple[Array, Array], sample: Sample) -> None:
    """Refuse clusters that cannot be resampled, and warn when they are few."""
    counts = [len(np.unique(part)) for part in codes]
    total, g = len(np.unique(np.concatenate(codes))), int(np.argmin(counts))
    if counts[g] < 2:
        raise MediationError(
            f"All of {sample.describe(g)} is in one cluster of {name!r}, so its sampling error "
            "cannot be estimated. Cluster at a finer level."
        )
    if total < FEW_CLUSTERS or counts[g] < FEW_CLUSTERS / 3:
        warn(
            f"There are few clusters: {name!r} has {total:,}, and {counts[g]:,} hold rows of "
            f"{sample.describe(g)}. The intervals are likely too narrow; cluster at a finer "
            "level if the design allows."
        )


def tally(causes: Counter[str], most: int = 3) -> str:
    listed = [f"{cause} ({count:,})" for cause, count in causes.most_common(most)]
    return "; ".join(listed + ["other causes"] * (len(causes) > most))


@dataclass(frozen=True)
class Bootstrap:
    sample: Sample
    resampler: Resampler
    n_boot: int
    n_jobs: int | None
    progress: bool | None

    def replicates(self, estimator: Estimator, width: int, title: str) -> Replicates:
        job = Job(self.sample, estimator, self.resampler.bootstrap)
        out = run(job, self.n_boot, width, title, self.n_jobs, self.progress)
        failed, remarked = out.failures.total(), out.remarks.total()
        if failed > _FAILURES_THAT_MATTER * self.n_boot:
            warn(
                f"{failed:,} of {self.n_boot:,} replicates of {title} failed: "
                f"{tally(out.failures)}. The intervals rest on the others and may be too narrow. "
                "Merge rare levels, or simplify the models."
            )
        if remarked > _REMARKS_THAT_MATTER * self.n_boot:
            warn(
                f"In {remarked:,} of {self.n_boot:,} replicates of {title} "
                f"{next(iter(out.remarks))}. The intervals may be too narrow: merge rare levels."
            )
        return out

    def jackknife(self, estimator: Estimator, width: int) -> Array:
        job = Job(self.sample, estimator, self.resampler.jackknife)
        groups = self.resampler.jackknife_groups
        return run(job, groups, width, "jackknife", self.n_jobs, self.progress).values
