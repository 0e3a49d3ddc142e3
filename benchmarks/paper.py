"""The paper's COMPAS table and Monte Carlo studies, under its forests and under our default.

python -m benchmarks.paper [--whole-grid]

It needs the forest extra. Without the flow extra, the column NF is left out.
"""

import argparse
import importlib.util
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeRegressor

import stmediation as stm
from benchmarks import coverage, problems
from stmediation.datasets import Simulation, simulate_gaussian, simulate_mixed

N, REPLICATIONS = 500, 200
SLOW, SLOW_REPLICATIONS = ("FPT", "NF"), 50


class PapersForest:
    """R's randomForest with its defaults for a regression on up to five variables.

    Each split tries one variable. Unlike scikit-learn, R makes the node a leaf if that variable is
    constant there, so with a binary variable its trees stay small.
    """

    def __init__(self, x: Any, y: Any, trees: int) -> None:
        rng, self._trees = np.random.default_rng(0), []
        for seed in range(trees):
            rows = rng.integers(len(y), size=len(y))
            tree = DecisionTreeRegressor(max_features=1, min_samples_split=6, random_state=seed)
            path = tree.fit(x[rows], y[rows]).decision_path(x[rows]).T
            size = tree.tree_.n_node_samples[:, None]
            constant = path @ x[rows] ** 2 / size - (path @ x[rows] / size) ** 2 < 1e-9
            stops = (rng.random(len(size)) < constant.mean(axis=1)) | (tree.tree_.feature < 0)
            self._trees.append((tree, stops))

    def __call__(self, x: Any) -> Any:
        total = np.zeros(len(x))
        for tree, stops in self._trees:
            path = tree.decision_path(x)
            nodes = np.where(stops[path.indices], path.indices, len(stops))
            total += tree.tree_.value[np.minimum.reduceat(nodes, path.indptr[:-1]), 0, 0]
        return total / len(self._trees)


def effects(
    formula: str, dag: str, data: pd.DataFrame, trees: int, *, slow: bool = True
) -> pd.DataFrame:
    """By outcome model and effect, each method's estimate. The names are the paper's."""
    warnings.simplefilter("ignore", stm.MediationWarning)  # the groups overlap poorly by design
    outcome = formula.partition(" ~ ")[0]
    default = stm.Mediation(formula, dag, data).fit(n_boot=0)
    names, control = list(default.counterfactuals), data.index.isin(default.counterfactuals.index)
    labels = {
        name: sorted(set(data[name]))
        for name in names
        if not pd.api.types.is_numeric_dtype(data[name])
    }

    def matrix(frame: pd.DataFrame) -> Any:
        codes = {name: pd.Categorical(frame[name], each).codes for name, each in labels.items()}
        return frame[names].assign(**codes).to_numpy(dtype=float)

    own, other = (
        PapersForest(matrix(data[rows]), data[outcome][rows].to_numpy(), trees)
        for rows in (control, ~control)
    )
    methods = {
        "FPT": "forest",
        "NF": "flow",
        "OT": "ot",
        "SKH": stm.transport.Sinkhorn(reg=0.2),
        "ST": {name: "simplex" if name in labels else "kernel" for name in names},
        "auto": "auto",
    }
    if importlib.util.find_spec("zuko") is None:
        del methods["NF"]
    start, linear = own(matrix(data[control])).mean(), default.compare("oaxaca").params.oaxaca
    columns = {"CM": [*linear.iloc[:2]] * 2}
    for name, method in methods.items():
        if slow or name not in SLOW:
            result = stm.Mediation(formula, dag, data, transport=method).fit(n_boot=0)
            crossed, end = (mu(matrix(result.counterfactuals)).mean() for mu in (own, other))
            columns[name] = [crossed - start, end - crossed, *result.params.iloc[:2]]
    return pd.DataFrame(
        columns, pd.MultiIndex.from_product([["forests", "default"], ["indirect", "direct"]])
    )


def study(simulate: Callable[..., Simulation], truth: list[float]) -> pd.DataFrame:
    def errors(seed: int) -> pd.DataFrame:
        made = simulate(rng=seed)
        found = effects(made.formula, made.dag, made.data, 50, slow=seed < SLOW_REPLICATIONS)
        return found.sub(truth * 2, axis=0)

    each = pd.concat(joblib.Parallel(-1)(joblib.delayed(errors)(k) for k in range(REPLICATIONS)))
    return each.groupby(level=[0, 1], sort=False).agg(lambda e: f"{e.mean():+.2f} ({e.std():.2f})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--whole-grid", action="store_true", help="and not just its ends")
    whole = parser.parse_args().whole_grid
    compas = effects("recid ~ race", "priors ~ age; charge ~ age", stm.datasets.load_compas(), 500)
    print(f"COMPAS\n{compas.round(3)}\n\nBias (standard deviation)", flush=True)
    truth = coverage.population(problems.mixed)[["indirect", "direct"]].tolist()
    settings: dict[str, Any] = {"three mediators": (simulate_mixed, truth)}
    for d in np.linspace(0, 2, 11 if whole else 3):
        settings[f"distance {d:.1f}"] = (
            partial(simulate_gaussian, N // 2, N // 2, distance=d),
            [d, 3],
        )
    for n in range(N // 20, N, N // 20 if whole else N - N // 10):
        settings[f"{n / N:.0%} untreated"] = partial(simulate_gaussian, n, N - n), [1, 3]
    for name, setting in settings.items():
        print(f"\n{name}\n{study(*setting).to_string()}", flush=True)


if __name__ == "__main__":
    main()
