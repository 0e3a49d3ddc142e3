"""The shares of a confounder that is as strong as an observed covariate.

With d the covariate's partial R squared with the mediators or the treatment, and y that with the
outcome, they are Cinelli and Hazlett's (2020, section 4.4)

    r2 = d / (1 - d),    outcome_r2 = (1 + r2) / (1 - r2) * y / (1 - y).

These exceed d and y, since the confounder is taken to be unrelated to the covariates. For several
mediators d is the most that the covariate explains of any combination of them.
"""

import re
from typing import Any

import numpy as np
from scipy import linalg

from stmediation.arrays import Array, mean
from stmediation.data import sharing
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.effects.keys import INDIRECT, TOTAL, Key
from stmediation.effects.sensitivity import Terms
from stmediation.errors import MediationError, listing, suggestion
from stmediation.regression.absorb import as_columns
from stmediation.regression.basis import Basis


def variables_of(sample: Sample, name: Any) -> set[int]:
    """The covariate of this name, and the terms that were computed from it."""
    name = re.sub(r"^C\(([^(),]*)\)$", r"\1", name) if isinstance(name, str) else name
    names = {i: sample.graph.variables[i].name for i in sample.graph.covariates}
    word = re.compile(rf"(?<![\w.]){re.escape(str(name))}(?![\w(])")
    exact = {i for i, each in names.items() if each == name}
    computed = {i for i, each in names.items() if re.search(r"[(:]", each) and word.search(each)}
    if not exact | computed:
        known = f"Choose from {listing(names.values(), 10)}" if names else "Add one after a bar"
        raise MediationError(
            f"The benchmark {name!r} is not a covariate.{suggestion(name, names.values())} {known}."
        )
    raw = range(len(sample.graph.parents), len(sample.graph.variables))
    return exact | computed | {i for i in raw if sample.graph.variables[i].name == name}


def shares(sample: Sample, models: list[Terms], name: Any, key: Key) -> tuple[float, float]:
    """outcome_r2 and r2 for one effect. For the indirect one the confounder is of the mediators."""
    dropped, sums = variables_of(sample, name), np.zeros(2)
    # A variable that is derived from the covariate would bring it back into the smaller model.
    derived = {each.index for each in sample.graph.derived if each.sources & dropped}
    kept = set(range(len(sample.graph.variables))) - dropped - derived
    for terms in models:
        design, rows = terms.given if key == TOTAL else terms.design, terms.group
        smaller = design.within(kept).plus(
            sharing.linear_design(sample, _inputs(sample, key, kept)).blocks
        )
        for k, each in enumerate((design, smaller)):
            sums[k] += rows.weights @ terms.net(terms.basis(each), rows.y, rows.weights) ** 2
    if key == INDIRECT:
        d = max(_with_mediators(terms, dropped, kept) for terms in models)
    else:
        d = _with_treatment(sample, _inputs(sample, key, kept), dropped)
    if d >= 0.5:
        raise MediationError(
            f"{name!r} explains {d:.0%} of what the other covariates leave, so no confounder can "
            "be as strong. Choose a weaker benchmark."
        )
    r2 = d / (1 - d)
    return float(np.clip((1 + r2) / (1 - r2) * (sums[1] / sums[0] - 1), 0, 1)), r2


def _inputs(sample: Sample, key: Key, kept: set[int]) -> list[int]:
    """What an effect's regression holds fixed, of the variables kept."""
    return [
        i
        for i in (sample.graph.covariates if key == TOTAL else sample.graph.predictors)
        if i in kept
    ]


def _with_mediators(terms: Terms, dropped: set[int], kept: set[int]) -> float:
    sample, rows = terms.sample, terms.group
    left, right = (
        as_columns(Design.of(each, sample.graph.variables), rows.columns, rows.mass).matrix(
            rows.columns
        )
        for each in (sample.graph.nodes, sorted(dropped))
    )
    return _canonical(terms.basis(terms.given.within(kept)), rows.mass, left, right)


def _with_treatment(sample: Sample, given: list[int], dropped: set[int]) -> float:
    rows, variables = sample.everyone, sample.graph.variables
    basis = Basis(
        Design.of([*given, *sample.graph.fixed], variables), rows.columns, rows.mass, variables
    )
    covariate = as_columns(Design.of(sorted(dropped), variables), rows.columns, rows.mass)
    treatment = np.column_stack(list(sample.regressors().values()))
    return _canonical(basis, rows.mass, treatment, covariate.matrix(rows.columns))


def _canonical(basis: Basis, mass: Array, *sides: Array) -> float:
    """The largest squared correlation between combinations of two matrices, net of a basis."""
    spaces = []
    for matrix in sides:
        matrix = (matrix - mean(matrix, mass)) / np.where(
            np.ptp(matrix, axis=0), np.ptp(matrix, axis=0), 1
        )
        net = [x - basis.predict(basis.columns, basis.least_squares(x, mass)) for x in matrix.T]
        vectors, values, _ = linalg.svd((net * np.sqrt(mass / mass.sum())).T, full_matrices=False)
        spaces.append(vectors[:, values > 1e-7])
    return float(np.max(np.linalg.svd(spaces[0].T @ spaces[1], compute_uv=False), initial=0) ** 2)
