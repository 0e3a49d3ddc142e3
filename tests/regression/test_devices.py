"""Each device of the default models, on a problem that goes wrong without it.

The expected values are the problems' known truths. A bound on an average is a multiple of the error
that sampling alone gives it. `python -m benchmarks.devices` measures the same on many problems.
"""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special

from benchmarks import irregular, problems
from tests.helpers import point, prose

pytestmark = pytest.mark.filterwarnings("ignore::stmediation.MediationWarning")


def errors(problem, n, samples):
    cases = [problem(n, seed) for seed in range(samples)]
    return np.array([(c.model().fit(n_boot=0).params - c.effects)["indirect"] for c in cases])


def root_mean_square(values):
    return np.sqrt(np.mean(np.square(values)))


def units_error(problem, n, samples):
    cases = [problem(n, seed) for seed in range(samples)]
    fits = [case.model(outcome="ols").fit(n_boot=0) for case in cases]
    return np.mean([c.error(f.counterfactuals) for c, f in zip(cases, fits, strict=True)])


# With the standard deviation of one estimate at 3,000 rows.
IRREGULAR = {
    irregular.large_units: 0.035,
    irregular.rare_treatment: 0.045,
    irregular.rounded: 0.03,
    irregular.jobs_90_apart: 0.025,
    irregular.bunching: 0.03,
    irregular.cliff: 0.03,
    irregular.zero_hours: 0.03,
    irregular.rounded_ages: 0.045,
    irregular.parity: 0.02,
}


@pytest.mark.slow
@pytest.mark.parametrize("problem", IRREGULAR)
def test_irregular_problems_give_their_true_effects(problem):
    """The mean of six estimates is within three of its errors."""
    assert abs(errors(problem, 3000, 6).mean()) < 3 * IRREGULAR[problem] / np.sqrt(6)


@pytest.mark.slow
def test_hundreds_of_labels_give_their_true_effect():
    """One estimate has an error of 0.033, and the mean of 24 is within three of its own."""
    assert abs(errors(irregular.jobs_200, 3000, 24).mean()) < 3 * 0.033 / np.sqrt(24)


@pytest.mark.parametrize("role", ["mediator", "covariate", "dose"])
def test_a_threshold_is_found_where_it_is(role):
    """y jumps by one at 0.3. Across that, the fit has an error of about 0.06."""
    rng = np.random.default_rng(0)
    dose, m, x, e = rng.normal(size=(4, 4000))
    data = pd.DataFrame({"dose": dose, "m": m, "x": x})
    column = {"mediator": "m", "covariate": "x", "dose": "dose"}[role]
    data["y"] = m / 2 + (data[column] > 0.3) + e / 2
    result = point(data, "y ~ continuous(dose) | x", "m")
    (threshold,) = re.findall(rf"I\({column} > ([\d.]+)\)", prose(result))
    assert float(threshold) == pytest.approx(0.3, abs=0.01)

    model = result.outcome_models["dose"]
    either_side = pd.DataFrame({"dose": 0.0, "m": 0.0, "x": 0.0} | {column: [0.27, 0.33]})
    below, above = model.predict(either_side)
    assert above - below == pytest.approx(1 + 0.03 * (column == "m"), abs=0.2)


def test_the_summary_names_values_with_effects_of_their_own():
    assert "values(age)" in prose(irregular.rounded_ages(3000, 0).model().fit(n_boot=0))


def test_a_product_of_three_binary_variables_is_left_to_the_cells():
    """A cell has 190 rows of a group, so its mean has an error of 0.07."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.integers(2, size=(3000, 4)), columns=["a", "b", "c", "m"])
    mean = data.b ^ data.c ^ data.m
    result = point(data.assign(y=rng.normal(mean)), "y ~ a | b + c", "m")
    assert root_mean_square(result.outcome_models[0].predict(data) - mean) < 2 * 0.07
    assert "each cell's own effect" in prose(result)


def test_many_labels_keep_their_own_effects():
    """With no pay at all in them, shrinking would leave next to nothing of the labels' means."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"a": np.arange(3000) % 2, "m": rng.integers(90, size=3000).astype(str)})
    data = data.assign(m="job" + data.m, y=rng.normal(size=3000))
    fitted = point(data, dag="m").outcome_models[0].predict(data)
    # A label has 33 rows, and its prior is worth 100 / 90.
    kept = np.polyfit(data.groupby("m").y.transform("mean"), fitted, 1)[0]
    assert kept == pytest.approx(33 / (33 + 100 / 90), abs=0.05)


def test_sparse_cells_leave_a_rare_label_its_share():
    """The groups are alike. Each of 3,072 cells has its own odds, and three rows of each."""
    rng, shape = np.random.default_rng(0), (8, 8, 8, 6)
    covariates = {f"c{j}": rng.integers(size, size=20_000) for j, size in enumerate(shape)}
    log_odds = 2 * rng.normal(size=shape)[tuple(covariates.values())] - 4
    m = 1 * (rng.random(20_000) < special.expit(log_odds))
    data = pd.DataFrame(covariates).assign(a=np.arange(20_000) % 2, m=m, y=rng.normal(m))
    moved = point(
        data, "y ~ a | C(c0) + C(c1) + C(c2) + C(c3)", "m", outcome="ols"
    ).counterfactuals.m
    assert moved.mean() == pytest.approx(m[1::2].mean(), abs=0.005)  # two standard errors


@pytest.mark.slow
def test_needless_terms_cost_little_where_the_groups_are_far_apart():
    """A linear logit is true, and has an error of 0.08. The default stays within that of it."""
    gaps = []
    for seed in range(10):
        case = problems.mixed(500, seed)
        default, named = (case.model(outcome=name).fit(n_boot=0) for name in ("auto", "logit"))
        gaps.append(default.params["indirect"] - named.params["indirect"])
    assert root_mean_square(gaps) < 0.08


def test_among_many_idle_variables_a_term_needs_more_evidence():
    """Least squares with ten coefficients on a group's 300 rows has the error sqrt(10 / 300)."""
    found = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(600, 9))).add_prefix("x").assign(a=np.arange(600) % 2)
        data["y"] = data.x0 + rng.normal(size=600)
        formula = "y ~ a | " + " + ".join(f"x{j}" for j in range(1, 9))
        fitted = point(data, formula, "x0", transport="shift").outcome_models[0].predict(data)
        found.append(root_mean_square(fitted - data.x0))
    assert np.mean(found) < 1.5 * np.sqrt(10 / 300)


@pytest.mark.parametrize(
    ("problem", "n", "bound"),
    [
        (problems.multiplying, 2000, 0.25),  # which needs the logarithm
        (problems.flaring, 2000, 0.25),  # the precision weights
        (problems.splitting, 2000, 0.2),  # the residuals' shape
        (problems.widening, 20_000, 0.07),  # a scale that is tame along a skewed parent
    ],
)
def test_units_come_near_their_true_counterfactuals(problem, n, bound):
    """No theory gives these bounds. Each lies between the errors with the device and without it."""
    assert units_error(problem, n, 3 if n < 10_000 else 2) < bound
