"""No one row, and no rounding error, decides a result; and with enough rows the data do."""

import warnings

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from tests.helpers import MAIN, point
from tests.properties.cases import DESIGNS, ROWS, fit, study

QUICK = [("covariates", "treated"), ("ties", "all"), ("levels", "treated"), ("dose", "all")]


def populations(designs=DESIGNS):
    """Parameters for each design and each population that it has."""
    found = []
    for design in designs:
        for population in ("control", "treated", "all") if DESIGNS[design].has_groups else ["all"]:
            marks = [] if (design, population) in QUICK else [pytest.mark.slow]
            found.append(pytest.param(design, population, marks=marks))
    return pytest.mark.parametrize(("design", "population"), found)


def predicted(result, new):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.OverlapWarning)  # of many new rows, a few are far out
        return result.predict(new)[MAIN]


@populations()
def test_a_row_nudged_by_a_ten_millionth_keeps_its_effects(design, population):
    data = study(design, 2 * ROWS)  # the second half is new
    result = fit(design, "auto", data[:ROWS], population=population)
    numbers = data.columns.intersection(["age", "hours"] if DESIGNS[design].tied else ["skill"])
    nudged = data.assign(**{name: data[name] + 1e-7 for name in numbers})

    np.testing.assert_allclose(predicted(result, nudged), predicted(result, data), atol=1e-4)


@populations([name for name in DESIGNS if name != "trimmed"])  # predict() leaves no row out
def test_new_rows_from_the_same_law_average_to_the_estimates(design, population):
    """The two means differ by the sampling of units, whose error the fit's own units give."""
    data = study(design, 11 * ROWS)
    result, new = fit(design, "auto", data[:ROWS], population=population), data[ROWS:]
    effects, units = predicted(result, new), result.unit_effects[MAIN]

    for arm in effects.index.levels[0] if effects.index.nlevels > 1 else [None]:
        own, of_fit = (effects, units) if arm is None else (effects.loc[arm], units.loc[arm])
        weights = new.weight[own.index] if design == "weights" else None
        expected = result.params[MAIN if arm is None else [f"{arm}: {name}" for name in MAIN]]
        gaps = np.average(own, axis=0, weights=weights) - expected.to_numpy()
        assert (np.abs(gaps) <= 3.5 * of_fit.sem() + 1e-9).all(), gaps


@pytest.mark.parametrize("model", ["named", "auto"])
@populations()
def test_one_row_with_a_new_label_moves_no_estimate_by_half_an_error(design, population, model):
    """The treatment's effect differs by town, so a model that lost that product would show it."""
    chosen, data = DESIGNS[design], study(design)
    formula = chosen.formula.replace(" + town", "").replace("| age", "| age + town")
    formula = formula if "town" in formula else f"{formula} | town"
    data["town"] = np.where(data.age + np.sin(data.index) > 0, "east", "west")
    if not chosen.tied:
        data["skill"] += data[chosen.treatment] * (data.town == "east")
    options = {**chosen.options, "population": population}
    if model == "named":
        options |= {"outcome": chosen.named_outcome, "transport": "gaussian"}

    def fitted(frame, n_boot):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", stm.MediationWarning)
            mediation = stm.Mediation(formula, chosen.dag, frame, **options)
            return mediation.fit(n_boot=n_boot, cluster=chosen.cluster, rng=0)

    before = fitted(data, 30)
    effects = before.params.index[~before.params.index.str.contains("share")]
    labels = {"town": "north", "school": 99} | ({"skill": "rare"} if chosen.tied else {})
    for row in (data.course.idxmin(), data.course.idxmax()):
        for column in (name for name in labels if name in formula + chosen.dag):
            changed = data.copy()
            changed.loc[row, column] = labels[column]
            moves = (fitted(changed, 0).params - before.params)[effects] / before.bse[effects]
            assert moves.abs().max() < 0.5, (column, row, moves)


def tabulated(seed, rows=100_000):
    """Discrete variables whose laws and cell means are random tables, which no curve fits."""
    rng = np.random.default_rng(seed)

    def draw(table):
        return (table.cumsum(axis=1) < rng.random(rows)[:, None]).sum(axis=1)

    c = rng.integers(4, size=rows)
    a = 1 * (rng.random(rows) < rng.uniform(0.3, 0.7, 4)[c])
    job = draw(rng.dirichlet(np.full(5, 6), (2, 4))[a, c])
    grade = draw(rng.dirichlet(np.full(8, 6), (2, 4, 5))[a, c, job])
    cell = a, c, job, grade
    means, spreads = 0.5 * rng.normal(size=(2, 4, 5, 8)), rng.uniform(0.3, 0.8, (2, 4, 5, 8))
    y = 0.1 * grade + means[cell] + spreads[cell] * rng.gamma(3, size=rows)
    columns = {"a": a, "c": c, "job": job, "grade": grade, "y": y}
    return pd.DataFrame(columns).assign(w=rng.integers(1, 4, rows)).sort_values("y")


def reweighted(data, weights, own):
    """The effects on the group `own`'s mean and quantiles, as DiNardo, Fortin and Lemieux get them.

    The rows are sorted by y. Each world is one group's rows, weighted to that world's cells.
    """
    a, c, y = (data[name].to_numpy() for name in "acy")
    cell = data.groupby(["c", "job", "grade"]).ngroup().to_numpy()
    in_cell = [np.bincount(cell, weights * (a == g))[cell] for g in (0, 1)]
    in_c = [np.bincount(c, weights * (a == g))[c] for g in (0, 1)]

    def world(mediators, outcome):
        wanted = in_c[own] * in_cell[mediators] / in_c[mediators]
        w = weights * (a == outcome) * wanted / in_cell[outcome]
        quantiles = y[np.searchsorted(w.cumsum() / w.sum(), [0.1, 0.5, 0.9])]
        return np.array([np.average(y, weights=w), *quantiles])

    start, crossed, end = world(own, own), world(1 - own, own), world(1 - own, 1 - own)
    return (1 - 2 * own) * np.array([crossed - start, end - crossed, end - start])


@pytest.mark.parametrize(
    ("seed", "population", "weights"),
    [
        (0, "control", None),
        pytest.param(1, "treated", None, marks=pytest.mark.slow),
        pytest.param(2, "control", "w", marks=pytest.mark.slow),
    ],
)
def test_on_discrete_variables_a_large_sample_gets_exact_reweighting(seed, population, weights):
    data, own = tabulated(seed), int(population == "treated")
    w = data.w.to_numpy() if weights else np.ones(len(data))
    rng = np.random.default_rng(seed)
    errors = np.std([reweighted(data, w * rng.poisson(size=len(w)), own) for _ in range(30)], 0)

    dag = "C(job); grade ~ job"
    result = point(data, "y ~ a | c", dag, population=population, weights=weights)
    found = result.distribution("mean", 0.1, 0.5, 0.9).params.loc[MAIN].to_numpy()

    gaps = (found - reweighted(data, w, own)) / errors
    if weights:
        # Unequal weights are shared out among a tie's destinations less evenly. That adds half an
        # error of noise to each quantile, so those are held to one error on average.
        gaps[:, 1:] = np.sqrt(np.mean(gaps[:, 1:] ** 2))
    assert np.abs(gaps).max() < 1, gaps.round(2)
