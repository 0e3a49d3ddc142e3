"""What work costs near each limit that the manual states, and at about a tenth of that size.

Each is a multiple of the default fit to an ordinary study with as many rows. The limits that guard
gigabytes of memory, or a million replicates, are approached only from a distance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import wide
from benchmarks.speed.timing import (
    Settings,
    cell,
    default_fit,
    print_heading,
    print_row,
    timed,
    timed_fit,
    warm_up,
)
from benchmarks.surveys import Job

ROWS = 2000
FEW = 3  # replicates, from which the time of them all is extrapolated
LINEAR = {"outcome": "ols", "transport": "shift"}


def mediators(count: int, *, chained: bool = False, arms: int = 2, rows: int = ROWS) -> Job:
    """Smooth mediators side by side or, if `chained`, each a child of all those before it."""
    rng = np.random.default_rng(0)
    a, names = rng.integers(arms, size=rows), [f"m{k}" for k in range(count)]
    data = pd.DataFrame(0.1 * a[:, None] + rng.normal(size=(rows, count)), columns=names)
    y = a + data.mean(axis=1) + rng.normal(size=rows)
    lines = [f"{m} ~ {' + '.join(names[:k]) or 1}" if chained else m for k, m in enumerate(names)]
    data = data.assign(a=a, y=y, x=rng.normal(size=rows), number=rng.integers(1000, size=rows))
    return Job("y ~ a", "; ".join(lines), data, {"control": 0})


def doses(count: int) -> Job:
    treated = np.linspace(-1, 1, count + 1)[1:].tolist()
    options = {"control": -1, "treated": treated}
    return replace(mediators(1), formula="y ~ continuous(x)", options=options)


def outcome_labels(count: int) -> Job:
    job = mediators(1)
    return replace(job, data=job.data.assign(y=pd.qcut(job.data.y, count).astype(str)))


def covariate_labels(count: int, rows: int = ROWS, **options: str) -> Job:
    job = mediators(1, rows=rows)
    data = job.data.assign(town=[f"town {k % count}" for k in range(rows)])
    return replace(job, formula="y ~ a | x + town", data=data, options=options)


def spline(columns: int) -> Job:
    return replace(mediators(1), formula=f"y ~ a | bs(x, df={columns})")


def chain(paths: int, arms: int = 2) -> Job:
    """A DAG with this many paths through its mediators, which is one less than a power of two."""
    return mediators(paths.bit_length(), chained=True, arms=arms, rows=500)


def quick() -> Job:
    """A fit whose replicates cost least, so that what is done with their draws shows."""
    return replace(mediators(1, rows=200), options=LINEAR)


def joint(rows: int, transport: str) -> Job:
    return replace(mediators(2, rows=rows), options={"transport": transport})


def quantiles(count: int) -> list[float]:
    return np.linspace(0, 1, count + 2)[1:-1].round(5).tolist()


def by(r: Any, subgroups: int) -> object:
    return str(r.by(f"C(number % {subgroups})", n_boot=FEW))


@dataclass(frozen=True)
class Limit:
    """A job at two sizes. Its fit is timed, or else a question that is `asked` of the fit."""

    sizes: tuple[int, int]
    make: Callable[[int], Job]
    asked: Callable[[Any, int], object] | None = None


def of(job: Callable[[], Job]) -> Callable[[int], Job]:
    """The same job at any size."""
    return lambda _: job()


ONE_MEDIATOR = of(partial(mediators, 1))
LIMITS = {
    "mediators": Limit((20, 200), mediators),
    "arms": Limit((10, 100), wide.arms),
    "doses": Limit((25, 250), doses),
    "outcome's labels": Limit((3, 30), outcome_labels),
    "mediator's labels": Limit((100, 1000), wide.labels),
    "mediator's labels times rows": Limit((10**6, 10**7), lambda k: wide.labels(200, k // 200)),
    "covariate's labels": Limit((ROWS // 20, ROWS // 2), covariate_labels),
    "spline's columns": Limit((20, 200), spline),
    "term's columns": Limit((100, 900), lambda k: wide.tensor(round(k**0.5))),
    "rows times regressors": Limit(
        (10**6, 10**7), lambda k: covariate_labels(100, k // 50, **LINEAR)
    ),
    "replicates": Limit((1000, 10_000), of(quick), lambda r, k: str(r.threefold(n_boot=k))),
    "replicates times estimates": Limit(
        (500_000, 5_000_000),
        of(quick),
        lambda r, k: str(r.distribution(*quantiles(k // 5000), n_boot=1000)),
    ),
    "estimates in cov_params": Limit(
        (1000, 10_000),
        of(quick),
        lambda r, k: r.distribution(*quantiles(k // 5), n_boot=FEW).cov_params().shape,
    ),
    "statistics in distribution": Limit(
        (200, 2000), ONE_MEDIATOR, lambda r, k: str(r.distribution(*quantiles(k), n_boot=FEW))
    ),
    "columns in project": Limit(
        (20, 200), ONE_MEDIATOR, lambda r, k: str(r.project(f"bs(x, df={k - 1})", n_boot=FEW))
    ),
    "paths in paths": Limit((511, 4095), chain, lambda r, _: str(r.paths(n_boot=FEW))),
    "paths in baron_kenny": Limit((511, 4095), chain, lambda r, _: str(r.baron_kenny())),
    "paths times levels": Limit(
        (2044, 16_380), lambda k: chain(k // 4, arms=5), lambda r, _: str(r.paths(n_boot=FEW))
    ),
    "subgroups": Limit((5, 50), ONE_MEDIATOR, by),
    "subgroups times slopes": Limit(
        (50, 500), of(partial(mediators, 9, rows=5000)), lambda r, k: by(r, k // 10)
    ),
    "rows of an 'ot' plan": Limit((1000, 3000), partial(joint, transport="ot")),
    "rows of a 'sinkhorn' plan": Limit((1000, 3000), partial(joint, transport="sinkhorn")),
}


def limits(settings: Settings) -> None:
    warm_up()
    print_heading(f"Limits, {settings.replicates:,} replicates", ["smaller", "larger"])
    for name, limit in settings.chosen(LIMITS).items():
        cells = []
        for size in limit.sizes:
            job = limit.make(size)
            if limit.asked:
                result = job.fit(n_boot=0, n_jobs=1)
                timing = timed(partial(limit.asked, result, size), settings, FEW)
            else:
                timing = timed_fit(job, settings, FEW)
            cells.append(cell(timing, default_fit(len(job.data), settings), settings))
        print_row(f"{name}: {limit.sizes[0]:,}; {limit.sizes[1]:,}", cells)
