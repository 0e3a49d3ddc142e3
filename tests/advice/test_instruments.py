"""The advice on instruments. Each case is a trouble and its remedies."""

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from tests.advice.following import follow

LINEAR = {"outcome": "ols", "transport": "shift"}
OF_M, OF_T = {"m": "z"}, {"t": "z"}


def _study(rows=600):
    """The instrument z moves the treatment t and the mediator m, and z2 the mediator k."""
    rng = np.random.default_rng(0)
    x, z, z2, noise, e_t, e_m, e_k, e_y = rng.normal(size=(8, rows))
    a, t = rng.integers(2, size=rows), 1 * (z + e_t > 0)
    m, k = 0.3 * a + z + e_m, z2 + e_k
    data = pd.DataFrame({"x": x, "z": z, "z2": z2, "noise": noise, "a": a, "t": t, "m": m, "k": k})
    data["y"] = 0.3 * m + 0.3 * k + e_m + e_y
    data["unit"], data["period"] = np.divmod(np.arange(rows), 6)
    data["post"] = 1 * (data.period > data.unit % 8)
    data["level"] = np.digitize(z + e_t, [-1, 1])
    data["grade"] = np.array(["low", "middle", "high"])[np.digitize(m, [-1, 1])]
    data["site"] = data.index % 3
    data["job"] = [f"job {number}" for number in data.index % 120]
    return data.assign(one=1, twice=2 * x, za=z * a, copy=m)


D = _study()
DUMMIES = D.assign(low=D.grade == "low", high=D.grade == "high")
STEEPER = D.assign(m=D.m + 2 * D.za, y=D.y + 2 * D.za + 2 * (D.m - D.z))
IDLE = D.assign(z=D.z.where(D.site > 0, 0))  # the instrument is constant at one site
FAINT = D.assign(z=D.z.where(D.site > 0, D.noise))  # and here it is noise
UNRELATED = pd.concat([D.assign(unrelated=0), D.assign(unrelated=1)], ignore_index=True)


def fit(instruments, formula="y ~ a | x", dag="m", data=D, **options):
    model = stm.Mediation(formula, dag, data, instruments=instruments, **(LINEAR | options))
    return model.fit(n_boot=0)


def of(*arguments, **options):
    return lambda: fit(*arguments, **options)


CASES = {
    "fixest's formula": (
        of(None, "y ~ a | x | m ~ z"),
        {"pass instruments={'m': 'z'}": of(OF_M)},
    ),
    "a key twice": (
        of({"k": "z2", "continuous(k)": "z"}, "y ~ continuous(k)"),
        {"Join its instruments with +": of({"k": "z2 + z"}, "y ~ continuous(k)")},
    ),
    "a formula with two sides": (of({"m": "m ~ z"}), {"Write only the excluded": of(OF_M)}),
    "an unknown key": (of({"x": "z"}), {"choose from 'a', 'm'": of(OF_M)}),
    "a covariate": (of(OF_M, "y ~ a | x + z"), {"take it out of the formula": of(OF_M)}),
    "a mediator": (of(OF_M, dag="m ~ z"), {"Take it out of the DAG": of(OF_M)}),
    "the treatment": (of({"m": "a"}), {"choose another": of(OF_M)}),
    "a constant": (of({"m": "one"}), {"Check the column": of(OF_M)}),
    "no first stage": (
        of({"m": "twice"}),
        {"Leave out what determines it": of({"m": "twice"}, "y ~ a"), "use another": of(OF_M)},
    ),
    "a first stage of exactly zero": (
        of({"m": "unrelated"}, "y ~ a", data=UNRELATED),
        {"Use another": of(OF_M)},
    ),
    "no residual": (of({"m": "copy"}), {"Leave it out of instruments=": of(None)}),
    "a weak instrument": (of({"m": "noise"}), {"Use a stronger instrument": of(OF_M)}),
    "one instrument for two": (
        of({"m": "z", "k": "z"}, dag="m; k"),
        {"Give each an instrument of its own": of({"m": "z", "k": "z2"}, dag="m; k")},
    ),
    "a product made by hand": (of({"m": "za"}), {"write it as one": of({"m": "z * a"})}),
    "a product alone": (
        of({"m": "z:a"}),
        {
            "Pass slopes='shared'": of({"m": "z:a"}, slopes="shared"),
            "list the other factor": of({"m": "z * a"}),
        },
    ),
    "slopes that differ": (
        of(OF_M, data=STEEPER),
        {"Write its instruments as 'z * a'": of({"m": "z * a"}, data=STEEPER)},
    ),
    "three levels": (
        of({"level": "z"}, "y ~ level", control=0, treated=2),
        {
            "Write continuous(level)": of({"level": "z"}, "y ~ continuous(level)"),
            "merge its levels": of({"level": "z"}, "y ~ I(level > 0)"),
        },
    ),
    "labels": (
        of({"grade": "z"}, dag="grade"),
        {
            "Give them scores": of({"grade": "z"}, dag="grade", data=D.assign(grade=D.level)),
            "merge them into two": of({"low": "z"}, dag="low", data=DUMMIES),
        },
    ),
    "a dummy in a set": (
        of({"low": "z"}, dag="low; high", data=DUMMIES, transport="auto"),
        {"Keep it alone": of({"low": "z"}, dag="low", data=DUMMIES, transport="auto")},
    ),
    "a parent with many labels": (
        of(OF_M, dag="m ~ job"),
        {"Merge its labels": of(OF_M, dag="m ~ job", data=D.assign(job=D.job.str[:5]))},
    ),
    "staggered adoption": (
        of(OF_M, "y ~ staggered(post) | 1 | unit + period"),
        {"the fixed effects can stay": of(OF_M, "y ~ post | 1 | unit + period")},
    ),
    "separate slopes": (of(OF_T, "y ~ t", slopes="separate"), {"Leave it out": of(OF_T, "y ~ t")}),
    "a learner": (of(OF_M, outcome="forest"), {"Use outcome='auto'": of(OF_M, outcome="auto")}),
    "joint transport": (
        of(OF_M, "y ~ a", transport="ot"),
        {"'gaussian'": of(OF_M, "y ~ a", transport="gaussian")},
    ),
    "a kernel after the residual": (
        of(OF_M, dag="k ~ m", transport="kernel"),
        {"'quantreg'": of(OF_M, dag="k ~ m", transport="quantreg")},
    ),
    "a classical method": (
        lambda: fit(OF_M).compare("oaxaca"),
        {"call compare() with no argument": lambda: fit(OF_M).compare()},
    ),
    "Baron and Kenny": (
        lambda: fit(OF_M).baron_kenny(),
        {"call compare()": lambda: fit(OF_M).compare()},
    ),
    "sensitivity": (
        lambda: fit(OF_M).sensitivity(),
        {"a fit without instruments=": lambda: fit(None).sensitivity()},
    ),
    "diagnostics": (
        lambda: fit(OF_M).diagnostics(),
        {"a fit without instruments=": lambda: fit(None).diagnostics()},
    ),
    "quantiles with take-up": (
        lambda: fit(OF_T, "y ~ t").distribution(0.5),
        {"make that the outcome": of(OF_T, "I(y > 0) ~ t")},
    ),
    "a subgroup with no first stage": (
        lambda: fit(OF_M, data=IDLE).by("site"),
        {
            "Merge that subgroup": lambda: fit(OF_M, data=IDLE).by("site > 1"),
            "making its value missing": lambda: fit(OF_M, data=IDLE).by(D.site.where(D.site > 0)),
        },
    ),
    "subgroups by the instrument": (
        lambda: fit(OF_T, "y ~ t", data=D.assign(z=1 * (D.z > 0))).by("z"),
        {"Use another column": lambda: fit(OF_T, "y ~ t").by("site")},
    ),
    "a subgroup with a weak one": (
        lambda: fit(OF_M, data=FAINT).by("site"),
        {"Merge subgroups": lambda: fit(OF_M, data=FAINT).by("site > 1")},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_advice_works(case):
    follow(*CASES[case])
