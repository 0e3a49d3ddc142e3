"""Plant one error at a time in a copy of the package, and check that a test then fails.

    python tools/plant_errors.py                  # every plant, in about three minutes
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
WEIGHTS = "effects/test_informative_weights.py"
BASELINES = "baselines/test_weighted_baselines.py"
SPREAD = "transport/test_spread.py"
DESIGNS = "inference/test_designs.py"
STATISTICS = "effects/test_distribution.py::test_each_statistic_is_its_definition_on_the_outcomes"
SIGNS = "effects/test_path_signs.py"

PLANTS = [
    Plant(
        "paths() keeps its sign under the treated reference",
        "effects/paths.py",
        "sign, last = 1 if reference == sample.control else -1,",
        "sign, last = 1,",
        SIGNS,
    ),
    Plant(
        "distribution() fits the outcome's law without sampling weights",
        "effects/distribution.py",
        "np.bincount(rows.cell, own) * rows.kish",
        "np.bincount(rows.cell, own / rows.weights)",
        WEIGHTS,
    ),
    Plant(
        "distribution() averages the groups by their rows",
        "effects/distribution.py",
        "counted[level].sum() / mass.sum()",
        "(counted[level] > 0).sum() / (mass > 0).sum()",
        WEIGHTS,
    ),
    Plant(
        "Target ranks numbers without weights",
        "effects/settings.py",
        "mid_ranks(order, units.weights)",
        "mid_ranks(order, np.ones(len(order)))",
        WEIGHTS,
    ),
    Plant(
        "Rao-Wu lacks n / (n - 1)",
        "inference/surveys.py",
        " * (n / (n - 1))[of_slot]",
        " * 1.0",
        VARIANCES,
    ),
    Plant(
        "a subsample is rescaled by n, not n - m",
        "inference/large.py",
        "drawn / (size - drawn)",
        "drawn / size",
        VARIANCES,
    ),
    Plant(
        "the two-way variance lacks its third term",
        "inference/two_way.py",
        "first + second - cells",
        "first + second",
        VARIANCES,
    ),
    Plant(
        "distribution() takes its statistics without weights",
        "effects/distribution.py",
        "y[mass > 0], mass[mass > 0]",
        "y[mass > 0], 1.0 * (mass[mass > 0] > 0)",
        STATISTICS,
    ),
    Plant(
        "Target counts labels without weights",
        "effects/settings.py",
        "np.bincount(label, units.weights, len(self.shares))",
        "np.bincount(label, None, len(self.shares))",
        WEIGHTS,
    ),
    Plant(
        "the Gini has ranks for mid-ranks",
        "effects/statistics.py",
        "(weights.cumsum() - weights / 2)",
        "weights.cumsum()",
        STATISTICS,
    ),
    Plant(
        "a variance is about the unweighted mean",
        "effects/statistics.py",
        "(values - mean(values, weights)) ** 2",
        "(values - values.mean()) ** 2",
        STATISTICS,
    ),
    Plant(
        "the effects keep their sign under the treated reference",
        "effects/attribution.py",
        "sign, labels = 1 if reference == sample.control else -1,",
        "sign, labels = 1,",
        SIGNS,
    ),
    Plant(
        "the effects average the groups by their rows",
        "effects/estimator.py",
        "weights.sum(axis=-1)",
        "(weights > 0).sum(axis=-1)",
        "properties/test_estimates.py::test_the_effects_are_the_weighted_means_of_the_units",
    ),
    Plant(
        "by() shares out identical rows without weights",
        "effects/estimator.py",
        "[:, cell] / np.bincount(cell, units.weights)[cell]",
        "[:, cell] / np.bincount(cell)[cell]",
        WEIGHTS,
    ),
    Plant(
        "sensitivity() takes the residual variance without weights",
        "effects/sensitivity.py",
        "(own * terms.residual**2)[rows]",
        "(terms.residual**2)[rows]",
        "effects/test_sensitivity.py",
    ),
    Plant(
        "a benchmark's R squared lacks weights",
        "effects/benchmarks.py",
        "sums[k] += rows.weights @ terms.net(",
        "sums[k] += np.ones(len(rows.y)) @ terms.net(",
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
        "effects/bias.py",
        "value - corrected[label]",
        "0 * value",
        "regression/test_learners.py::test_the_intervals_of_a_useless_learner_still_reach_the_truth",
    ),
    Plant(
        "the two-way variance lacks G / (G - 1)",
        "inference/two_way.py",
        " * (1 + 1 / codes.max())",
        "",
        VARIANCES,
    ),
    Plant(
        "the two-way variance has no floor",
        "inference/two_way.py",
        "for x in (both, first, second)",
        "for x in (both,)",
        VARIANCES,
    ),
    Plant(
        "the two-way degrees of freedom are the most clusters'",
        "inference/two_way.py",
        "min(int(codes.max())",
        "max(int(codes.max())",
        VARIANCES,
    ),
    Plant(
        "the stratified jackknife lacks (n - 1) / n",
        "inference/surveys.py",
        "(gaps.T * (n - 1) / n)",
        "gaps.T",
        DESIGNS,
    ),
    Plant(
        "successive differences are centred on their mean",
        "inference/surveys.py",
        'point if self.option.method == "sdr" else ',
        "",
        DESIGNS,
    ),
    Plant(
        "Rubin's variance lacks 1 + 1 / m",
        "inference/pooling.py",
        " * (1 + 1 / len(points))",
        "",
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
        "(1 + (largest >= statistic).sum()) / (1 + len(largest))",
        "(largest >= statistic).mean()",
        VARIANCES,
    ),
    Plant(
        "the BCa acceleration has the wrong sign",
        "inference/intervals.py",
        "gap = column.mean() - column if",
        "gap = column - column.mean() if",
        "inference/test_intervals.py::test_intervals_equal_scipys_on_the_same_draws",
    ),
    Plant(
        "the Wald test's F is not adjusted",
        "results/contrasts.py",
        "chi2 / size * (df - size + 1) / df",
        "chi2 / size",
        DESIGNS,
    ),
    Plant(
        "Oaxaca-Blinder averages the groups equally",
        "baselines/oaxaca.py",
        "sizes.append(mass[source].sum())",
        "sizes.append(1.0)",
        BASELINES,
    ),
    Plant(
        "Sobel's sandwich lacks (n - 1) / (n - k)",
        "baselines/sem.py",
        " * np.sqrt((n - 1) / (n - absorbed - len(inputs)))",
        "",
        BASELINES,
    ),
    Plant(
        "a clustered sandwich lacks G / (G - 1)",
        "arrays.py",
        " * len(sums) / (len(sums) - 1)",
        "",
        BASELINES,
    ),
    Plant(
        "the kernel ignores weights",
        "transport/laws/kernel.py",
        "near *= weights",
        "near *= weights > 0",
        SPREAD,
    ),
    Plant(
        "the Gaussian map takes its spread without weights",
        "transport/laws/linear.py",
        "weights * self._freedom.usable",
        "(weights > 0) * self._freedom.usable",
        SPREAD,
    ),
    Plant(
        "quantile regression ignores weights",
        "transport/laws/quantiles.py",
        "weights[held] / weights[held].mean()",
        "np.ones(held.sum())",
        SPREAD,
    ),
    Plant(
        "the joint Gaussian map takes covariances without weights",
        "transport/joint/methods.py",
        "aweights=mass, ",
        "",
        SPREAD,
    ),
    Plant(
        "residuals are not corrected for small fixed-effect levels",
        "transport/laws/freedom.py",
        "np.sqrt(1 - (rows > 1) / np.maximum(rows, 1))",
        "np.ones(len(rows))",
        SPREAD,
    ),
    Plant(
        "balance takes the moved units without weights",
        "diagnostics/balance.py",
        "distance(x, moved.units.weights,",
        "distance(x, np.ones(len(x)),",
        "diagnostics/test_weighted_balance.py",
    ),
]


def run_tests(copy, tests):
    """The exit status of pytest in the copy. It stops at the first failure."""
    paths = [f"tests/{name}" for name in tests]
    command = [sys.executable, "-m", "pytest", "-x", "-q", "-p", "no:cacheprovider", *paths]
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
