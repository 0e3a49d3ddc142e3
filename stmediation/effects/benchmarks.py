"""The shares of a confounder that is some times as strong as observed covariates.

Let d be the covariates' partial R squared with the mediators or the treatment, and y that with the
outcome. A confounder that explains kd and ky times as much has the shares

    r2 = kd d / (1 - d),
    outcome_r2 = (sqrt(ky) + sqrt(c))^2 / (1 - c) * y / (1 - y),  with  c = r2 d / (1 - kd d)

(Cinelli and Hazlett, 2020, section 4.4). Even at kd = ky = 1 these exceed d and y, since the
confounder is taken to be unrelated to the covariates. For several mediators d is the most that the
covariates explain of any combination of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from stmediation.arrays import Array, mean
from stmediation.data import sharing
from stmediation.data.design import Design
from stmediation.data.groups import Group
from stmediation.data.sample import Sample
from stmediation.effects.keys import INDIRECT, TOTAL, Key
from stmediation.effects.sensitivity import LinearisedModel
from stmediation.errors import MediationError
from stmediation.regression.absorb import as_columns
from stmediation.regression.glm import Basis


@dataclass(frozen=True)
class Strength:
    """What some covariates explain: `d` and y / (1 - y) in the equations above."""

    d: float
    outcome_odds: float

    def shares(self, kd: float, ky: float, name: str) -> tuple[float, float]:
        """outcome_r2 and r2, for a confounder so many times as strong as the benchmark `name`."""
        d = self.d
        if kd * d >= 1 - d:
            most = (1 - d) / d
            raise MediationError(
                f"{name!r} explains {d:.0%} of what the other covariates leave, so no confounder "
                f"can be {most:.3g} or more times as strong. Choose a weaker benchmark, or a "
                f"smaller kd than {kd:g}."
            )
        r2 = kd * d / (1 - d)
        induced = r2 * d / (1 - kd * d)
        outcome_r2 = (np.sqrt(ky) + np.sqrt(induced)) ** 2 / (1 - induced) * self.outcome_odds
        return float(np.clip(outcome_r2, 0, 1)), r2


def strength(
    sample: Sample, models: list[LinearisedModel], dropped: set[int], key: Key
) -> Strength:
    """The strength of the variables `dropped`, in the regression of one effect.

    For the indirect effect it is on the mediators, and for the others on the treatment.
    """
    graph = sample.graph
    # A variable that is derived from them would bring them back into the smaller model.
    derived = {each.index for each in graph.derived if each.sources & dropped}
    kept = set(range(len(graph.variables))) - dropped - derived
    held_fixed = graph.covariates if key == TOTAL else graph.predictors
    held_fixed = tuple(index for index in held_fixed if index in kept)

    with_them = without_them = 0.0
    for model in models:
        design = model.without_mediators if key == TOTAL else model.design
        smaller = design.within(kept).plus(sharing.linear_design(sample, held_fixed).blocks)
        with_them += _residual_sum_of_squares(model, design)
        without_them += _residual_sum_of_squares(model, smaller)

    if key == INDIRECT:
        d = max(_share_of_mediators(model, dropped, kept) for model in models)
    else:
        d = _share_of_treatment(sample, held_fixed, dropped)
    return Strength(d, without_them / with_them - 1)


def _residual_sum_of_squares(model: LinearisedModel, design: Design) -> float:
    group = model.group
    return float(group.weights @ model.residuals(model.basis(design), group.y, group.weights) ** 2)


def _share_of_mediators(model: LinearisedModel, dropped: set[int], kept: set[int]) -> float:
    sample, group = model.sample, model.group
    mediators = _matrix(sample, group, list(sample.graph.nodes))
    covariates = _matrix(sample, group, sorted(dropped))
    others = model.basis(model.without_mediators.within(kept))
    return _squared_canonical_correlation(mediators, covariates, others, group.mass)


def _share_of_treatment(sample: Sample, held_fixed: tuple[int, ...], dropped: set[int]) -> float:
    everyone, variables = sample.everyone, sample.graph.variables
    treatment = np.column_stack(list(sample.regressors().values()))
    covariates = _matrix(sample, everyone, sorted(dropped))
    design = Design.of([*held_fixed, *sample.graph.fixed], variables)
    others = Basis(design, everyone.columns, everyone.mass, variables)
    return _squared_canonical_correlation(treatment, covariates, others, everyone.mass)


def _matrix(sample: Sample, group: Group, indices: list[int]) -> Array:
    """Some variables as regressors, (the group's cells, columns)."""
    design = Design.of(indices, sample.graph.variables)
    return as_columns(design, group.columns, group.mass).matrix(group.columns)


def _squared_canonical_correlation(left: Array, right: Array, given: Basis, mass: Array) -> float:
    """The largest squared correlation between combinations of two matrices, net of a basis."""
    cosines = _net_space(left, given, mass).T @ _net_space(right, given, mass)
    return float(np.max(np.linalg.svd(cosines, compute_uv=False), initial=0) ** 2)


def _net_space(matrix: Array, given: Basis, mass: Array) -> Array:
    """An orthonormal basis (cells, rank) of the columns' weighted residuals on `given`."""
    spread = np.ptp(matrix, axis=0)
    scaled = (matrix - mean(matrix, mass)) / np.where(spread, spread, 1)
    residuals = [x - given.predict(given.columns, given.least_squares(x, mass)) for x in scaled.T]
    weighted = np.column_stack(residuals) * np.sqrt(mass / mass.sum())[:, None]
    vectors, values, _ = linalg.svd(weighted, full_matrices=False)
    return np.asarray(vectors[:, values > 1e-7])
