"""The designs, the models and the methods over which every property is checked.

A new design, or a new method of a result, needs only its entry here.
"""

import warnings
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import pytest

import stmediation as stm

ROWS, SCHOOLS = 420, 14


@dataclass(frozen=True)
class Design:
    """A study of how a course raises pay, through skill and then hours."""

    formula: str
    dag: str = "hours ~ skill"
    options: dict = field(default_factory=dict)  # of Mediation
    cluster: str | None = None
    treatment: str = "course"  # the column that drives the simulated data
    named_outcome: str = "ols"
    tied: bool = False  # whether the hours are whole numbers, and the skills are labels

    @property
    def has_groups(self):
        return self.treatment != "weeks"

    @property
    def has_covariates(self):
        return "age" in self.formula

    @property
    def has_instruments(self):
        return "instruments" in self.options


DESIGNS = {
    "plain": Design("pay ~ course"),
    "covariates": Design("pay ~ course | age + town"),
    "weights": Design("pay ~ course | age", options={"weights": "weight", "population": "all"}),
    "clusters": Design("pay ~ course | age", cluster="family"),
    "fixed effects": Design("pay ~ course | age | school"),
    "levels": Design("pay ~ track | age", options={"control": 0}, treatment="track"),
    "dose": Design(
        "pay ~ continuous(weeks) | age", options={"control": 0, "treated": 1}, treatment="weeks"
    ),
    "binary outcome": Design("hired ~ course | age", named_outcome="logit"),
    "count outcome": Design("offers ~ course | age", named_outcome="poisson"),
    "written lines": Design("pay ~ course | age", "hours ~ skill * age; pay ~ skill * hours"),
    "derived": Design("pay ~ course | age", "hours ~ skill; output := skill * hours"),
    "ties": Design("pay ~ course", tied=True),
    "trimmed": Design("pay ~ course | age", options={"trim": 0.3}),
    "instrumented mediator": Design(
        "pay ~ course | age", options={"instruments": {"skill": "near"}}
    ),
    "take-up": Design("pay ~ course | age", options={"instruments": {"course": "offer"}}),
}
# Each property is checked at once under these, and under the others with the slow tests.
QUICK = {
    "named": [
        *("covariates", "weights", "clusters", "fixed effects"),
        *("levels", "dose", "binary outcome", "ties"),
        "instrumented mediator",
    ],
    "auto": ["weights"],
}


def cases(designs=DESIGNS, models=("named", "auto")):
    """Parameters for each design under each model: linear ones by name, or the defaults."""
    found = []
    for design in designs:
        for model in models:
            marks = []
            if design not in QUICK[model]:
                marks.append(pytest.mark.slow)
            found.append(pytest.param(design, model, marks=marks, id=f"{design}-{model}"))
    return pytest.mark.parametrize(("design", "model"), found)


def study(design, rows=ROWS):
    """The design's data. Pay is curved, and the treatment changes its slope in skill."""
    rng = np.random.RandomState(list(DESIGNS).index(design))
    data = pd.DataFrame({"age": rng.normal(size=rows)})
    data["town"] = rng.choice(["east", "west"], rows)
    data["school"] = rng.randint(SCHOOLS, size=rows)
    data["family"] = np.arange(rows) // 3
    data["weight"] = rng.randint(1, 4, rows)
    data["course"] = 1 * (0.4 * data.age + rng.logistic(size=rows) > -0.2)
    data["track"] = data.course * rng.randint(1, 3, rows)
    data["weeks"] = 0.5 + 0.2 * data.age + rng.normal(size=rows)

    if design == "take-up":  # most of those who were offered the course took it
        data["offer"] = np.where(rng.uniform(size=rows) < 0.85, data.course, 1 - data.course)

    treatment = data[DESIGNS[design].treatment]
    background = 0.3 * data.age + 0.3 * rng.normal(size=SCHOOLS)[data.school]
    skill = 0.4 * treatment + background + rng.normal(size=rows)
    if design == "instrumented mediator":
        data["near"] = rng.normal(size=rows)
        skill = skill + data.near
    hours = 0.3 * treatment + 0.4 * skill + rng.normal(size=rows)
    pay = 0.4 * treatment + (0.5 + 0.2 * treatment) * skill + 0.4 * hours + 0.15 * hours**2
    pay = pay + background + rng.normal(size=rows)

    data = data.assign(skill=skill, hours=hours, pay=pay)
    data["hired"] = 1 * (pay + 2 * rng.logistic(size=rows) > 0.5)
    data["offers"] = rng.poisson(np.exp(0.6 + 0.15 * pay))
    if DESIGNS[design].tied:
        data["skill"] = np.array(["basic", "fair", "good"])[np.digitize(skill, [-0.4, 0.6])]
        data["hours"] = hours.round().clip(-1, 2)
    return data


def fit(design, model, data, *, sampling=None, **changes):
    """The result for these data. The `changes` are to the cluster, or to the model's options.

    `sampling` has the arguments of fit(). Without it there are no replicates.
    """
    chosen = DESIGNS[design]
    options = {"cluster": chosen.cluster, **chosen.options, **changes}
    cluster = options.pop("cluster")
    if model == "named":
        options = {"outcome": chosen.named_outcome, "transport": "gaussian", **options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)  # the named models are wrong
        mediation = stm.Mediation(chosen.formula, chosen.dag, data, **options)
        return mediation.fit(**{"cluster": cluster, "rng": 0, **(sampling or {"n_boot": 0})})


def first_rows(data):
    """The same rows of a study, however it is shuffled, repeated or added to."""
    return data[(data.index < 60) & ~data.index.duplicated()]


def estimates(result, design, model, data):
    """By method, whatever it returns that has params, errors, intervals and draws."""
    baselines = ["linear_sem", "oaxaca"] if DESIGNS[design].has_groups else ["linear_sem"]
    if DESIGNS[design].has_instruments:
        baselines = ["2sls", "no_instruments"]
    hours = first_rows(data).hours
    middling_hours = (hours.min() + hours.max()) / 2  # in their units, whatever the weights
    found = {
        "params": result,
        "by": result.by("town"),
        "combine": result.combine({"effort": ["skill", "hours"]}),
        "contrast": result.contrast(1, 0),
        "paths": result.paths(),
        "intervene": result.intervene({"skill": stm.policy.LawOf(0)}),
        "threefold": result.threefold(),
        "four_way": result.four_way({"hours": middling_hours}),
    }
    if not (result._fit.options.trim or DESIGNS[design].has_instruments):  # which it refuses
        found["interventional"] = result.interventional("hours")
    # It chooses the outcome's law, whatever the options. A binary key's instruments give none.
    if model == "auto" and design != "take-up":
        statistics = ["mean"] if design == "binary outcome" else [0.3, 0.7, "mean", "sd"]
        found["distribution"] = result.distribution(*statistics)
    found["compare"] = result.compare(*baselines)
    return found


def by_row(table):
    """A table of units in one order, with the copies of a row averaged."""
    levels = list(range(table.index.nlevels))
    return table.select_dtypes("number").groupby(level=levels).mean()


def tables(design, model, data, **changes):
    """By method, a frame of its point estimates. A ratio of effects is left out."""
    chosen = DESIGNS[design]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)
        result = fit(design, model, data, **changes)
        answers = estimates(result, design, model, data)
        found = {name: each.params for name, each in answers.items()}

        if chosen.has_instruments:
            found["first_stage"] = result.first_stage.partial_r2
        else:
            found |= without_confounding(result, chosen, model)

        found["trimmed"] = by_row(result.trimmed.astype(float).to_frame())
        if chosen.tied:
            found["label_probabilities"] = by_row(result.label_probabilities("skill"))
        found["unit_effects"] = by_row(result.unit_effects)
        found["predict"] = by_row(result.predict(first_rows(data)))
        found["counterfactuals"] = by_row(result.counterfactuals[["hours"]])
        found["transform"] = by_row(result.transform(first_rows(data))[["hours"]])
    return {name: without_shares(pd.DataFrame(table)) for name, table in found.items()}


def without_confounding(result, chosen, model):
    """The tables of the methods that start from a model with no confounder."""
    found, ends = {}, ["lower", "upper"]
    found["sensitivity"] = result.sensitivity(0.04, 0.08).bounds[ends]
    found["sensitivity of treatment"] = result.sensitivity(treatment_r2=0.08).bounds[ends]
    if chosen.has_covariates:
        found["sensitivity by benchmark"] = result.sensitivity(benchmark="age").bounds[ends]

    classical = result.baron_kenny()
    found["baron_kenny"] = pd.concat([classical.sobel, classical.paths]).estimate
    found["diagnostics"] = result.diagnostics().outcomes.rmse
    if model == "auto":  # it chooses its own models too
        robust = result.compare("doubly_robust").params["doubly_robust"]
        found["doubly_robust"] = robust[~robust.index.str.contains("[", regex=False)]
    return found


def without_shares(table):
    is_share = ["share_mediated" in str(label) for label in table.index]
    return table[~np.array(is_share)]


@cache
def analysed(design):
    """The one frame that `original` hands to the package."""
    return study(design)


@cache
def original(design, model, **changes):
    """The tables of the design's own data. They are shared, so they must not be edited."""
    return tables(design, model, analysed(design), **changes)


def assert_same(found, expected, tolerance=1e-6):
    """Every expected table is found, with the same labels. All that differ are reported."""
    gaps = {}
    for name, table in expected.items():
        assert set(found[name].index) == set(table.index), name
        assert set(found[name].columns) == set(table.columns), name
        aligned = found[name].loc[table.index, table.columns]
        gaps[name] = float(np.abs(aligned.to_numpy() - table.to_numpy()).max())
    too_wide = {name: gap for name, gap in gaps.items() if not gap <= tolerance}  # NaN is too
    assert not too_wide, too_wide
