"""Plant one error at a time in a copy of the package, and check that a test then fails.

    python tools/plant_errors.py                  # every plant, in about ten minutes
    python tools/plant_errors.py two-way Target   # those with one of these words in their name

The exit status is 1 if a plant is missed, or is stale because its text is no longer in its file.
After rewriting such a line, plant the same error in the new one.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
PASSED, FAILED = 0, 1  # pytest's exit statuses; any other means that the tests did not run


class Plant(NamedTuple):
    name: str
    file: str  # under stmediation/
    old: str  # which must stand in the file exactly once
    new: str
    tests: str  # files or single tests under tests/, with spaces between them


VARIANCES = "inference/test_variance_formulas.py"
WEIGHTS = "estimands/test_informative_weights.py"
BASELINES = "baselines/test_weighted_baselines.py"
SPREAD = "transport/test_spread.py"
DESIGNS = "inference/test_designs.py"
STATISTICS = "estimands/test_distribution.py::test_each_statistic_is_its_definition_on_the_outcomes"
SIGNS = "estimands/test_paths.py"
DEVICES = "regression/test_devices.py"
PENALISED = "regression/test_penalised.py"
SUPPORT = "transport/test_support.py"
STABILITY = "properties/test_stability.py"
COVERAGE = "estimands/test_unit_coverage.py"
INSTRUMENTS = "identification/test_instruments.py"

PLANTS = [
    Plant(
        "instruments: replicates keep the whole sample's first stage",
        "identification/instruments/refitting.py",
        "if np.array_equal(weights, sample.weights):",
        "if True:",
        f"{INSTRUMENTS}::test_a_replicate_is_the_whole_fit_under_its_weights",
    ),
    Plant(
        "instruments: labels are shrunk beside a control function",
        "identification/instruments/terms.py",
        "return labels.width > 2 and",
        "return False and",
        f"{INSTRUMENTS}::test_a_covariates_labels_do_not_act_as_instruments",
    ),
    Plant(
        "instruments: the control function's slope differs by group",
        "identification/instruments/terms.py",
        "integer=False, fixed=True)",
        "integer=False)",
        f"{INSTRUMENTS}::test_the_control_function_stays_one_linear_term",
    ),
    Plant(
        "paths() keeps its sign under the treated reference",
        "estimands/paths.py",
        "+ 1, whole.sign",
        "+ 1, 1",
        SIGNS,
    ),
    Plant(
        "distribution() fits the outcome's law without sampling weights",
        "structural/outcome.py",
        "cell_weights(self._sample, self._rows, weights)",
        "cell_weights(self._sample, self._rows, weights / self._sample.weights)",
        WEIGHTS,
    ),
    Plant(
        "distribution() averages the groups by their rows",
        "effects/estimator.py",
        "_concatenated(weights, levels).sum(axis=-1, keep",
        "(_concatenated(weights, levels) > 0).sum(axis=-1, keep",
        WEIGHTS,
    ),
    Plant(
        "Target ranks numbers without weights",
        "estimands/policy.py",
        "mid_ranks(order, units.weights)",
        "mid_ranks(order, np.ones(len(order)))",
        WEIGHTS,
    ),
    Plant(
        "Rao-Wu lacks n / (n - 1)",
        "inference/surveys.py",
        "sizes / np.maximum(sizes - 1, 1)",
        "sizes / sizes",
        VARIANCES,
    ),
    Plant(
        "a damped outcome's gradient is left out",
        "effects/products.py",
        "(1 - self._scale) * (gradient @ changes[owner])",
        "0 * (gradient @ changes[owner])",
        "effects/test_products.py",
    ),
    Plant(
        "a worker's answers go unchecked",
        "inference/runner.py",
        "(is_the_check and not _agree(known_attempt, results[0]))",
        "False",
        "inference/test_running.py::test_a_worker_whose_answers_differ_is_not_believed",
    ),
    Plant(
        "a nearly exact fit is refitted in single precision",
        "regression/penalised.py",
        "_HARMLESS_ROUNDING = 1e-4",
        "_HARMLESS_ROUNDING = np.inf",
        "regression/test_shortcuts.py",
    ),
    Plant(
        "selection's spread is taken for an effect",
        "regression/forms.py",
        "if not sample.sharing.self_selected:",
        "if True:",
        f"{INSTRUMENTS}::test_a_spread_that_selection_narrows_is_not_taken_for_an_effect",
    ),
    Plant(
        "a subsample is rescaled by n, not n - m",
        "inference/schemes.py",
        "drawn / (size - drawn)",
        "drawn / size",
        VARIANCES,
    ),
    Plant(
        "the two-way variance lacks its third term",
        "inference/crossed_clusters.py",
        "first + second - cells",
        "first + second",
        VARIANCES,
    ),
    Plant(
        "distribution() takes its statistics without weights",
        "effects/distribution.py",
        "outcomes[counted], weights[counted]",
        "outcomes[counted], np.ones(counted.sum())",
        STATISTICS,
    ),
    Plant(
        "Target counts labels without weights",
        "estimands/policy.py",
        "np.bincount(label, units.weights, len(self.shares))",
        "np.bincount(label, None, len(self.shares))",
        WEIGHTS,
    ),
    Plant(
        "the Gini has ranks for mid-ranks",
        "estimands/distribution.py",
        "(weights.cumsum() - weights / 2)",
        "weights.cumsum()",
        STATISTICS,
    ),
    Plant(
        "a variance is about the unweighted mean",
        "estimands/distribution.py",
        "(values - mean(values, weights)) ** 2",
        "(values - values.mean()) ** 2",
        STATISTICS,
    ),
    Plant(
        "the effects keep their sign under the treated reference",
        "effects/attribution.py",
        "pair.sign(reference)",
        "1",
        SIGNS,
    ),
    Plant(
        "the effects average the groups by their rows",
        "effects/estimator.py",
        "own.sum(axis=-1)",
        "(own > 0).sum(axis=-1)",
        "properties/test_estimates.py::test_the_effects_are_the_weighted_means_of_the_units",
    ),
    Plant(
        "by() shares out identical rows without weights",
        "effects/functional.py",
        "/ np.bincount(cell, units.weights)[cell]",
        "/ np.bincount(cell)[cell]",
        WEIGHTS,
    ),
    Plant(
        "sensitivity() takes the residual variance without weights",
        "estimands/sensitivity.py",
        "(own_weights * model.residual**2)",
        "(model.residual**2)",
        "estimands/test_sensitivity.py",
    ),
    Plant(
        "a benchmark's R squared lacks weights",
        "estimands/sensitivity.py",
        "group.weights @ model.residuals(",
        "np.ones(len(group.y)) @ model.residuals(",
        WEIGHTS,
    ),
    Plant(
        "the robustness value ignores rho",
        "results/sensitivity.py",
        "self._scales * self._confounder.rho / self._point",
        "self._scales / self._point",
        WEIGHTS,
    ),
    Plant(
        "a learner's errors lack its bias",
        "effects/replicates.py",
        "own.point - refitting(debiased(fit)).point",
        "0 * own.point",
        "regression/test_learners.py::test_the_intervals_of_a_useless_learner_still_reach_the_truth",
    ),
    Plant(
        "the two-way variance lacks G / (G - 1)",
        "inference/crossed_clusters.py",
        "clusters / (clusters - 1) / (replicates - 1)",
        "1 / (replicates - 1)",
        VARIANCES,
    ),
    Plant(
        "the two-way variance has no floor",
        "inference/crossed_clusters.py",
        "np.minimum((1 - shares) / shares, 1)",
        "np.ones(len(shares))",
        VARIANCES,
    ),
    Plant(
        "the two-way degrees of freedom are the most clusters'",
        "inference/crossed_clusters.py",
        "min(self.sizes) - 1",
        "max(self.sizes[:2]) - 1",
        VARIANCES,
    ),
    Plant(
        "the stratified jackknife lacks (n - 1) / n",
        "inference/surveys.py",
        "np.where(n > 1, (n - 1) / n, 1.0)",
        "np.ones(len(n))",
        DESIGNS,
    ),
    Plant(
        "successive differences are centred on their mean",
        "inference/surveys.py",
        'self.option.method == "sdr"  #',
        "False  #",
        DESIGNS,
    ),
    Plant(
        "Rubin's variance lacks 1 + 1 / m",
        "inference/pooling.py",
        "(1 + 1 / m) / (m - 1)",
        "1 / (m - 1)",
        DESIGNS,
    ),
    Plant(
        "the missing information has df + 1 for df + 3",
        "inference/pooling.py",
        "2 / (self.df + 3)",
        "2 / (self.df + 1)",
        DESIGNS,
    ),
    Plant(
        "the sup-t p-value leaves out the estimate itself",
        "inference/bands.py",
        "as_extreme = int(",
        "as_extreme = -1 + int(",
        VARIANCES,
    ),
    Plant(
        "the BCa acceleration has the wrong sign",
        "inference/intervals.py",
        "left_out.mean() - left_out if",
        "left_out - left_out.mean() if",
        "inference/test_intervals.py::test_intervals_are_at_scipys_levels_of_the_same_draws",
    ),
    Plant(
        "the Wald test's F is not adjusted",
        "results/hypotheses.py",
        "chi2 / rank * (df - rank + 1) / df",
        "chi2 / rank",
        DESIGNS,
    ),
    Plant(
        "Oaxaca-Blinder averages the groups equally",
        "baselines/oaxaca.py",
        "sizes.append(weights[sample.rows[population]].sum())",
        "sizes.append(1.0)",
        BASELINES,
    ),
    Plant(
        "Sobel's sandwich lacks (n - 1) / (n - k)",
        "results/baron_kenny.py",
        "np.sqrt(sandwich.correction(len(inputs)))",
        "1",
        BASELINES,
    ),
    Plant(
        "a clustered sandwich lacks G / (G - 1)",
        "inference/sandwich.py",
        "units / (units - 1) if",
        "1 if",
        BASELINES,
    ),
    Plant(
        "the kernel ignores weights",
        "transport/kernel.py",
        "kernel *= weights",
        "kernel *= (weights > 0)",
        SPREAD,
    ),
    Plant(
        "the Gaussian map takes its spread without weights",
        "transport/linear.py",
        "weights * self._usable",
        "(weights > 0) * self._usable",
        SPREAD,
    ),
    Plant(
        "quantile regression ignores weights",
        "transport/pinball.py",
        "weights[drawn] / weights[drawn].mean()",
        "np.ones(len(weights[drawn]))",
        SPREAD,
    ),
    Plant(
        "the joint Gaussian map takes covariances without weights",
        "transport/joint.py",
        "aweights=mass, ",
        "",
        SPREAD,
    ),
    Plant(
        "residuals are not corrected for small fixed-effect levels",
        "transport/linear.py",
        "np.sqrt(1 - 1 / rows)",
        "1",
        SPREAD,
    ),
    Plant(
        "balance takes the moved units without weights",
        "checks/misfit.py",
        "distance(x, moved.weights,",
        "distance(x, np.ones(len(x)),",
        "checks/test_diagnostics.py",
    ),
    Plant(
        "the outcome has no odds",
        "regression/balancing.py",
        "_BALANCED = 30",
        "_BALANCED = 1e99",
        f"{DEVICES}::test_irregular_problems_give_their_true_effects[jobs_90_apart]",
    ),
    Plant(
        "a group with hundreds of labels has no odds",
        "structural/outcome_models.py",
        "terms[own : own + 1]",
        "()",
        f"{DEVICES}::test_hundreds_of_labels_give_their_true_effect",
    ),
    Plant(
        "design effects are left out",
        "regression/prior.py",
        "np.maximum(ratios, 1)",
        "np.ones(len(ratios))",
        "structural/test_auto_outcome.py::test_copies_of_rows_are_not_taken_for_evidence_of_curves",
    ),
    Plant(
        "poor overlap does not lower the prior",
        "regression/prior.py",
        "budget.inclusion * overlap(linear)",
        "budget.inclusion",
        f"{DEVICES}::test_needless_terms_cost_little_where_the_groups_are_far_apart",
    ),
    Plant(
        "the chances are not learnt",
        "regression/prior.py",
        "np.where(orders > 0, learnt, 1.0)",
        "usual",
        f"{DEVICES}::test_among_many_idle_variables_a_term_needs_more_evidence",
    ),
    Plant(
        "many labels are shrunk",
        "regression/prior.py",
        "labels_prior=100",
        "labels_prior=1e9",
        f"{DEVICES}::test_many_labels_keep_their_own_effects",
    ),
    Plant(
        "no step is found",
        "regression/local_effects.py",
        "_CLEAR_STEP = 13",
        "_CLEAR_STEP = 1e9",
        f"{DEVICES}::test_a_threshold_is_found_where_it_is",
    ),
    Plant(
        "values have no effects of their own",
        "regression/local_effects.py",
        "_COMMON = 0.002",
        "_COMMON = 2",
        f"{DEVICES}::test_irregular_problems_give_their_true_effects[rounded_ages]",
    ),
    Plant(
        "cells have no effects",
        "regression/local_effects.py",
        "rows >= needed",
        "rows < 0",
        f"{DEVICES}::test_a_product_of_three_binary_variables_is_left_to_the_cells",
    ),
    Plant(
        "sparse cells have effects",
        "regression/local_effects.py",
        "_FULL_CELL = 30",
        "FEW_ROWS = 0\n_FULL_CELL = 30",
        f"{DEVICES}::test_sparse_cells_leave_a_rare_label_its_share",
    ),
    Plant(
        "repeated units pass for evidence",
        "data/sample.py",
        "if share > 1 / 2:",
        "if share > 2:",
        "structural/test_auto_outcome.py",
    ),
    Plant(
        "replicates draw nothing from the prior",
        "regression/penalised.py",
        "self._prior_sds * normals",
        "0 * normals",
        PENALISED,
    ),
    Plant(
        "clustered replicates stop early",
        "regression/penalised.py",
        "_TOLERANCE_IN_CLUSTERS = 1e-4",
        "_TOLERANCE_IN_CLUSTERS = 0.03",
        PENALISED,
    ),
    Plant(
        "no warp is taken",
        "transport/location_scale.py",
        "if not warp.name:",
        "if True:",
        f"{DEVICES}::test_units_come_near_their_true_counterfactuals",
    ),
    Plant(
        "a location has no precision weights",
        "transport/location_scale.py",
        "_PRECISION = (1 / 8, 4)",
        "_PRECISION = (1, 1)",
        f"{DEVICES}::test_units_come_near_their_true_counterfactuals",
    ),
    Plant(
        "a scale runs on along a skewed parent",
        "transport/location_scale.py",
        "tamed=True",
        "tamed=False",
        f"{DEVICES}::test_units_come_near_their_true_counterfactuals",
    ),
    Plant(
        "the residuals have one shape",
        "transport/location_scale.py",
        "if not self._shape.is_constant:",
        "if False:",
        f"{DEVICES}::test_units_come_near_their_true_counterfactuals",
    ),
    Plant(
        "ties are not spread over their gaps",
        "transport/location_scale.py",
        "gaps * (evenly_spread - 0.5)",
        "0 * gaps",
        f"{DEVICES}::test_irregular_problems_give_their_true_effects[rounded]",
    ),
    Plant(
        "coarse bins are kept",
        "transport/auto.py",
        "if not is_coarse.any():",
        "if True:",
        SUPPORT,
    ),
    Plant(
        "no law is mapped onto its group",
        "transport/location_scale.py",
        "_LILLIEFORS = 1.03",
        "_LILLIEFORS = 1e9",
        SUPPORT,
    ),
    Plant(
        "the largest value is always a cap",
        "transport/constraints.py",
        "_PILED = 3",
        "_PILED = 0",
        SUPPORT,
    ),
    Plant(
        "an abrupt edge is no bound",
        "transport/constraints.py",
        "_MISSING_ROWS = 6",
        "_MISSING_ROWS = 1e9",
        SUPPORT,
    ),
    Plant(
        "a count stops at the treated's largest",
        "transport/constraints.py",
        "(is_inside & (rows == 0) & (expected >= _MISSING_ROWS))",
        "(rows == 0)",
        SUPPORT,
    ),
    Plant(
        "new rows all have the control's treatment",
        "estimands/new_rows.py",
        "sample.at(level, own.columns)",
        "own.columns",
        f"{STABILITY}::test_new_rows_from_the_same_law_average_to_the_estimates",
    ),
    Plant(
        "the outcome's law is not centred",
        "effects/distribution.py",
        "_LONGEST_STEP = 3.0",
        "_LONGEST_STEP = 0.0",
        "estimands/test_distribution.py::test_the_mean_as_a_function_is_the_mean",
    ),
    Plant(
        "any lacking level makes a fixed effect",
        "data/table.py",
        "_FEW_LEVELS = 10",
        "_FEW_LEVELS = 0",
        "structural/test_rare_levels.py",
    ),
    Plant(
        "a subgroup's products with the treatment are shrunk",
        "data/sharing.py",
        "if not sample.sharing.together:\n",
        "if True:\n",
        "estimands/test_subgroups.py::test_the_default_pulls_no_subgroup_toward_the_others",
    ),
    Plant(
        "the exposure is in no law",
        "data/reader.py",
        "if count == 1 or",
        "if count >= 1 or",
        "structural/test_exposure.py::test_a_unit_is_moved_among_those_of_its_own_exposure",
    ),
    Plant(
        "percentile ends are too far in",
        "inference/intervals.py",
        'Final = "weibull"',
        'Final = "linear"',
        "inference/test_intervals.py",
    ),
    Plant(
        "the jackknife is not adjusted",
        "inference/few_clusters.py",
        "excess**-0.5",
        "1.0",
        "inference/test_few_clusters.py",
    ),
    Plant(
        "a unit's draws ignore the learner",
        "estimands/unit_draws.py",
        "rng.random() < 0.5",
        "rng.random() < 0.0",
        COVERAGE,
    ),
    Plant(
        "a share has no band",
        "inference/bands.py",
        "ends[:, 0], of_bounds[:, 0], point",
        "ends[:, 0], point",
        COVERAGE,
    ),
    Plant(
        "staggered rows have no effect of their own",
        "identification/staggered/imputation.py",
        "1 - 1 / ratios.clip(min=1)",
        "0 * ratios",
        COVERAGE,
    ),
    Plant(
        "the staggered total follows the mediators",
        "identification/staggered/imputation.py",
        "modelled + self._offsets(units)[label]",
        "modelled",
        "identification/test_imputation.py",
    ),
    Plant(
        "every row can be imputed",
        "regression/rank.py",
        "reproduced &= np.abs(error) < _REPRODUCED",
        "reproduced &= np.isfinite(error)",
        "identification/test_imputation.py",
    ),
    Plant(
        "an outcome coded 1 and 2 is a number",
        "data/reader.py",
        "origin = 0.0 if high - low == 1 and not as_is else low",
        "origin = low",
        "data/test_number_types.py",
    ),
    Plant(
        "single precision is widened",
        "data/expressions.py",
        "return floats.astype(cols.precision(dtype))",
        "return floats",
        "data/test_number_types.py",
    ),
    Plant(
        "shared slopes drop a product",
        "data/reader.py",
        "if shared or is_fixed:",
        "if is_fixed:",
        "formula/test_products.py",
    ),
    Plant(
        "a boolean has one slope",
        "formula/terms.py",
        "larger[extra] = True",
        "larger[extra] = False",
        "formula/test_products.py",
    ),
    Plant(
        "cut levels are not counted",
        "inference/sandwich.py",
        "self._cut += own",
        "self._cut += 0",
        "inference/test_cut_levels.py",
    ),
    Plant(
        "weights may stop short of a learner",
        "regression/learners.py",
        "    return weight_keyword(model)",
        "    return _WEIGHT",
        "regression/test_learner_weights.py",
    ),
    Plant(
        "a pickle holds the whole frame",
        "data/frame.py",
        'vars(self) | {"_data": None}',
        "vars(self)",
        "results/test_storing.py::test_a_pickle_has_no_column_that_its_own_analysis_did_not_use",
    ),
    Plant(
        "a default is never condemned",
        "warning.py",
        "outside_its_interval and significant",
        "False and significant",
        "advice/test_checks.py",
    ),
]


def run_tests(copy, tests):
    """The exit status of pytest in the copy. It stops at the first failure."""
    paths = [f"tests/{name}" for name in tests]
    command = [sys.executable, "-m", "pytest", "-xq", "-m", "", "-p", "no:cacheprovider", *paths]
    # Cached bytecode could outlive a plant that keeps its file's size.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.run(command, cwd=copy, env=environment, capture_output=True).returncode


def verdict(copy, plant):
    """What the plant's tests make of it. The copy is left as it was."""
    path = copy / "stmediation" / plant.file
    source = path.read_text(encoding="utf-8") if path.exists() else ""
    if source.count(plant.old) != 1:
        return "STALE"
    path.write_text(source.replace(plant.old, plant.new), encoding="utf-8")
    status = run_tests(copy, plant.tests.split())
    path.write_text(source, encoding="utf-8")
    return {FAILED: "caught", PASSED: "MISSED"}.get(status, "NOT RUN")


def main(words):
    chosen = [plant for plant in PLANTS if not words or any(word in plant.name for word in words)]
    if not chosen:
        sys.exit(f"No plant has any of {words} in its name.")

    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in ("stmediation", "tests", "benchmarks"):
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)

        tests = sorted({name for plant in chosen for name in plant.tests.split()})
        if run_tests(copy, tests) != PASSED:
            sys.exit(f"These tests must pass before anything is planted: {' '.join(tests)}")

        verdicts = []
        for plant in chosen:
            verdicts.append(verdict(copy, plant))
            print(f"{verdicts[-1]:8}{plant.name}", flush=True)

    print(f"{verdicts.count('caught')} of {len(chosen)} caught")
    sys.exit(verdicts.count("caught") < len(chosen))


if __name__ == "__main__":
    main(sys.argv[1:])
