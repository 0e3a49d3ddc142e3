"""What each method of a result costs, as a multiple of the default fit. A new method is one line.

`r` is a result, and `n` a number of replicates.
"""

import inspect
import pickle
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

import stmediation as stm
from benchmarks import staggered, surveys, wide
from benchmarks.speed.timing import (
    Settings,
    Timing,
    cell,
    print_heading,
    print_row,
    timed,
    timed_fit,
    warm_up,
)
from benchmarks.surveys import Job

ROWS = (1000, 10_000)
FEW = 20  # replicates, from which the time of them all is extrapolated

Use = Callable[[Any], object]
Question = Callable[[Any, int], object]


def drawn(figure: Any) -> None:
    import matplotlib.pyplot as plt

    figure.canvas.draw()
    plt.close(figure)


def new_rows(r: Any) -> pd.DataFrame:
    """As many rows as the fit has, none of which it has seen."""
    return surveys.workers(r.nobs, seed=1).data


def in_other_tables(r: Any) -> object:
    from maketables import ETable
    from statsmodels.iolib.summary2 import summary_col

    return ETable([r]).make(type="tex"), str(summary_col([r]))


def regression(r: Any) -> Any:
    return r.outcome_models[0]


# These are run in full, each on its own copy of a result that has all its replicates.
USES: dict[str, Use] = {
    "params, bse, tvalues, pvalues": lambda r: (r.params, r.bse, r.tvalues, r.pvalues),
    "draws, cov_params": lambda r: (r.draws, r.cov_params()),
    "model, seed, to_list": lambda r: (r.model, r.seed, r.to_list()),
    "summary_frame": lambda r: r.summary_frame(),
    **{
        f"conf_int, {method}": lambda r, method=method: r.conf_int(method=method)
        for method in ("percentile", "normal", "basic", "bc", "bca")
    },
    "t_test": lambda r: r.t_test("indirect = direct"),
    "wald_test": lambda r: r.wald_test("indirect = 0, direct = 0"),
    "summary": lambda r: str(r.summary()),
    "summary as LaTeX": lambda r: r.summary().as_latex(),
    "summary as HTML": lambda r: r.summary().as_html(),
    "summary as CSV": lambda r: r.summary().as_csv(),
    "maketables and summary_col": in_other_tables,
    "combine": lambda r: r.combine({"work": ["hours", "job"]}),
    "counterfactuals": lambda r: r.counterfactuals,
    "unit_effects": lambda r: r.unit_effects,
    "trimmed": lambda r: r.trimmed,
    "first_stage": lambda r: r.first_stage,
    "label_probabilities": lambda r: r.label_probabilities("job"),
    "transform": lambda r: r.transform(new_rows(r)),
    "predict": lambda r: r.predict(new_rows(r)),
    "outcome_models": regression,
    "baron_kenny": lambda r: r.baron_kenny(),
    "diagnostics": lambda r: r.diagnostics(),
    "sensitivity": lambda r: r.sensitivity(0.04, 0.08),
    "sensitivity, benchmarks": lambda r: r.sensitivity(benchmark=["age", "region"]),
    "sensitivity, treatment": lambda r: r.sensitivity(0.04, treatment_r2=0.02),
    **{
        f"plot, {kind}": lambda r, kind=kind: drawn(r.plot(kind))
        for kind in ("effects", "units", "transport", "dag", "overlap")
    },
    "plot, unit": lambda r: drawn(r.plot("unit", unit=r.unit_effects.index[0])),
    "units, with its summary": lambda r: (units := r.units(), str(units))[0],
    "pickle, there and back": lambda r: pickle.loads(pickle.dumps(r)),
    "remove_data": lambda r: r.remove_data(),
}

# These refit the models, and are extrapolated from a few replicates. They share one result, since a
# copy has only the columns that the fit used.
QUESTIONS: dict[str, Question] = {
    "by": lambda r, n: r.by("region", n_boot=n),
    "by, a new column": lambda r, n: r.by("cohort", n_boot=n),
    "by, a mediator": lambda r, n: r.by("job", n_boot=n),
    "project": lambda r, n: r.project("age + C(region)", n_boot=n),
    "compare": lambda r, n: r.compare(n_boot=n),
    "compare, doubly_robust": lambda r, n: r.compare("doubly_robust", n_boot=n),
    "compare, a transport": lambda r, n: r.compare("gaussian", n_boot=n),
    "compare, a variant": lambda r, n: r.compare(linear={"outcome": "ols"}, n_boot=n),
    "distribution": lambda r, n: r.distribution(n_boot=n),
    "distribution, gini and var": lambda r, n: r.distribution("gini", "var", n_boot=n),
    "by, then distribution": lambda r, n: r.by("region", n_boot=0).distribution(0.5, n_boot=n),
    "intervene": lambda r, n: r.intervene({"school": 12}, n_boot=n),
    "intervene, LawOf": lambda r, n: r.intervene({"school": stm.policy.LawOf(0)}, n_boot=n),
    "intervene, Target": lambda r, n: r.intervene({"hours": stm.policy.Target([35, 40])}, n_boot=n),
    "paths": lambda r, n: r.paths(n_boot=n),
    "ratios": lambda r, n: r.ratios(n_boot=n),
    "interventional": lambda r, n: r.interventional("hours", n_boot=n),
    "threefold": lambda r, n: r.threefold(n_boot=n),
    "four_way": lambda r, n: r.four_way({"school": 12, "hours": 40, "job": "a"}, n_boot=n),
    "units, share": lambda r, n: r.units(0.8, n_boot=n).share(above=0.05),
}

# By the row that returned an object: the uses of that object. A question's has few replicates.
PRINTED: dict[str, Use] = {"summary": lambda x: str(x.summary())}
SHOWN: dict[str, Use] = PRINTED | {"plot": lambda x: drawn(x.plot())}
AFTERWARDS: dict[str, Mapping[str, Use]] = {
    "outcome_models": {
        "summary, summary2": lambda x: (str(x.summary()), str(x.summary2())),
        "conf_int, cov_params, fvalue": lambda x: (x.conf_int(), x.cov_params(), x.fvalue),
        "t_test, wald_test": lambda x: (x.t_test("age = 0"), x.wald_test("age = 0")),
        "f_test, f_pvalue": lambda x: (x.f_test("age = 0"), x.f_pvalue),
        "predict, get_prediction": lambda x: (x.predict(), x.get_prediction().summary_frame()),
    },
    "baron_kenny": PRINTED,
    "diagnostics": PRINTED,
    "sensitivity, benchmarks": SHOWN
    | {"robustness_value": lambda x: (x.robustness_value, x.robustness_value_ci)},
    "units, with its summary": {
        "params, bse, conf_int": lambda x: (x.params, x.bse, x.conf_int()),
        "plot": SHOWN["plot"],
    },
    "by": SHOWN | {"equality": lambda x: x.equality, "one column": lambda x: x["east"].params},
    "project": SHOWN,
    "compare": SHOWN | {"differences": lambda x: x.differences},
    "distribution": SHOWN
    | {
        "uniform conf_int": lambda x: x.conf_int(uniform=True),
        "tests": lambda x: x.tests,
        "outcomes": lambda x: x.outcomes,
    },
    "intervene": SHOWN | {"counterfactuals": lambda x: x.counterfactuals},
    "paths": SHOWN | {"counterfactuals": lambda x: x.counterfactuals},
    "ratios": SHOWN,
    "four_way": SHOWN,
    "units, share": SHOWN,
    "event_study": SHOWN | {"pretrend": lambda x: x.pretrend},
    "pool": SHOWN | {"df, missing_information": lambda x: (x.df, x.missing_information)},
}


def adoption(rows: int) -> Job:
    return Job(staggered.FORMULA, "m", staggered.panel("curved", rows // staggered.PERIODS, 0))


def binary(rows: int) -> Job:
    return replace(surveys.workers(rows), formula="I(pay > 12) ~ male | age + region")


def clustered(rows: int) -> Job:
    return replace(surveys.workers(rows), cluster="cohort")


# What only another kind of study has. Each is set against that study's own fit.
OF_OTHER_STUDIES: dict[str, tuple[Callable[[int], Job], Question]] = {
    "ratios, odds": (binary, lambda r, n: r.ratios(odds=True, n_boot=n)),
    "contrast": (partial(wide.arms, 4), lambda r, n: r.contrast("arm 02", "arm 01")),
    "event_study": (adoption, lambda r, n: r.event_study(n_boot=n)),
    "staggered, by": (adoption, lambda r, n: r.by("period > 3", n_boot=n)),
    "staggered, share": (adoption, lambda r, n: r.units(n_boot=n).share()),
    "conf_int, jackknife": (clustered, lambda r, n: r.conf_int(method="jackknife")),
    "pool": (surveys.workers, lambda r, n: stm.pool([r, *imputations(r.nobs, n)])),
}


def imputations(rows: int, replicates: int) -> Iterator[stm.MediationResult]:
    """The fit to a second imputed frame, which is timed with the pooling."""
    job = surveys.workers(rows)
    data = job.data.assign(hours=job.data.hours + (job.data.index % 10 == 0))
    yield replace(job, data=data).fit(n_boot=replicates, n_jobs=1)


def copy_of(result: Any) -> Any:
    """A copy, so that no row gains by what an earlier one has cached."""
    return pickle.loads(pickle.dumps(result))


def report(name: str, timings: list[Timing], fits: list[float], settings: Settings) -> None:
    """Print a row, and those of the uses of what it returned."""
    print_row(name, map(partial(cell, settings=settings), timings, fits))
    for use_name, use in AFTERWARDS.get(name, {}).items():
        later = [
            each if each.value is None else timed(partial(use, each.value), settings)
            for each in timings
        ]
        print_row(f"    {use_name}", map(partial(cell, settings=settings), later, fits))


def not_timed() -> list[str]:
    """The public methods of the result that this file never calls."""
    source = inspect.getsource(inspect.getmodule(not_timed))
    public = [name for name in dir(stm.MediationResult) if not name.startswith("_")]
    of_maketables = {"default_model_infos"}
    return [name for name in public if f".{name}" not in source and name not in of_maketables]


def methods(settings: Settings) -> None:
    warm_up()
    print_heading(f"Methods, {settings.replicates:,} replicates", [f"{n:,} rows" for n in ROWS])
    uses, patient = settings.chosen(USES), replace(settings, patience=10 * settings.patience)
    fits = [
        timed_fit(surveys.workers(rows), patient, settings.replicates if uses else FEW)
        for rows in ROWS
    ]
    seconds = [fit.in_all for fit in fits]
    report("fit", fits, seconds, settings)
    for name, use in uses.items():
        timings = [timed(partial(use, copy_of(fit.value)), patient) for fit in fits]
        report(name, timings, seconds, settings)
    for name, ask in settings.chosen(QUESTIONS).items():
        timings = [timed(partial(ask, fit.value, FEW), settings, FEW) for fit in fits]
        report(name, timings, seconds, settings)
    for name, (make, ask) in settings.chosen(OF_OTHER_STUDIES).items():
        own = [timed_fit(make(rows), patient, FEW) for rows in ROWS]
        timings = [timed(partial(ask, fit.value, FEW), settings, FEW) for fit in own]
        report(name, timings, [fit.in_all for fit in own], settings)
    if missing := not_timed():
        print(f"  These have no row: {', '.join(missing)}")
