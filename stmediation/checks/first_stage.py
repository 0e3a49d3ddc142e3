"""The first stages: whether each is strong, and whether it is the same under each treatment.

With pi the k instruments' coefficients and V their sandwich covariance,

    F = pi' V^-1 pi / k.

V follows the fit's weights, clusters or survey design, and has the usual small-sample factor. A
single instrument's F is the square of its robust t.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace

import numpy as np
import pandas as pd
from scipy import special

from stmediation.arrays import NULL_SD, NULL_VARIANCE, Array
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.sample import Sample
from stmediation.effects.estimator import Estimator, Fit
from stmediation.errors import EstimationError, MediationError
from stmediation.identification.instruments.first_stage import FirstStage
from stmediation.identification.instruments.study import Instruments
from stmediation.inference.resampler import Resampler
from stmediation.inference.sandwich import Sandwich
from stmediation.regression.glm import Basis
from stmediation.warning import (
    MATTERS,
    Finding,
    SpecificationWarning,
    is_known_to_be_wrong,
    silence,
)

WEAK = 10  # the rule of Staiger and Stock (1997)


@dataclass(frozen=True)
class Strength:
    """One first stage. Only a single instrument has a `coef` and its `std_err`."""

    F: float
    df: int  # the number of the instruments' columns
    partial_r2: float
    coef: float
    std_err: float

    @classmethod
    def of(cls, stage: FirstStage, sample: Sample, resampler: Resampler) -> "Strength":
        """The strength of a first stage in a sample, under a resampler's design."""
        resampler = resampler if resampler.sample is sample else resampler.among(sample)
        rows, weights, variables = sample.everyone, sample.weights, sample.graph.variables
        response, instruments = (each[rows.cell] for each in stage.net(sample))
        count = instruments.shape[1]
        if not count:
            return cls(np.nan, 0, 0.0, np.nan, np.nan)

        # In an orthonormal basis of the instruments, each coefficient is a weighted sum of d.
        orthonormal, to_basis = np.linalg.qr(instruments * np.sqrt(weights)[:, None])
        representers = orthonormal / np.sqrt(weights)[:, None]
        coef = (weights * response) @ representers
        residuals = response - representers @ coef

        sandwich = Sandwich(resampler, np.arange(sample.nobs), stage.included.absorbed, weights)
        included = Basis(stage.included, rows.columns, rows.mass, variables)
        covariance = sandwich.covariance_of_sums(representers * (weights * residuals)[:, None])
        covariance *= sandwich.correction(1 if sandwich.follows_design else included.rank + count)
        if sandwich.has_few_clusters:
            others = sandwich.net(included.coordinates(rows.columns)[rows.cell], weights)
            factors, _ = sandwich.adjustments(np.hstack([others, representers]), representers)
            covariance *= np.outer(factors, factors)

        statistic = np.nan  # if, say, the instruments outnumber the clusters
        if np.isfinite(covariance).all():
            variances, directions = np.linalg.eigh(covariance)
            if variances[0] > NULL_VARIANCE * variances[-1]:
                statistic = float(((coef @ directions) ** 2 / variances).mean())

        slope = error = np.nan
        if count == 1 and not any(variables[i].levels for i in stage.of.variables):
            slope = _sign(sample, stage) * coef[0] / to_basis[0, 0]
            error = np.sqrt(covariance[0, 0]) / abs(to_basis[0, 0])
        return cls(statistic, count, coef @ coef / (weights @ response**2), slope, error)


def _sign(sample: Sample, stage: FirstStage) -> int:
    """Return -1 if a mediator of two labels has its base level coded as the higher, and else 1."""
    shown = sample.graph.variables[stage.of.index].shown
    return -1 if shown and shown[0] else 1


def first_stage_table(fit: Fit, resampler: Resampler) -> pd.DataFrame:
    """A row for each variable that is instrumented."""
    sample, stages = fit.sample, fit.identification.first_stages
    rows = [asdict(Strength.of(stage, sample, resampler)) for stage in stages]
    names = [sample.graph.variables[stage.of.index].name for stage in stages]
    return pd.DataFrame(rows, names, [each.name for each in fields(Strength)])


def check_first_stages(fit: Fit, resampler: Resampler) -> Iterator[SpecificationWarning]:
    """The warning of each first stage that is weak."""
    for stage in fit.identification.first_stages:
        statistic = Strength.of(stage, fit.sample, resampler).F
        yield from _if_weak(fit.sample, stage, statistic, "", "Use a stronger instrument.")


def check_subgroups_first_stages(fit: Fit, resampler: Resampler) -> Iterator[SpecificationWarning]:
    """The warning of each subgroup in which a first stage is weak."""
    for stage in fit.identification.first_stages:
        for where, own in stage.by_subgroup(fit.sample):
            statistic = Strength.of(own, fit.sample, resampler).F
            yield from _if_weak(fit.sample, stage, statistic, f" where {where}", "Merge subgroups.")


def _if_weak(
    sample: Sample, stage: FirstStage, statistic: float, where: str, remedy: str
) -> Iterator[SpecificationWarning]:
    if statistic >= WEAK:
        return
    name = sample.graph.variables[stage.of.index].name
    found = f"F = {statistic:.1f}, which is under {WEAK}"
    if np.isnan(statistic):
        found = "no F, since too few rows or clusters inform them"
    yield SpecificationWarning(
        f"Weak instruments{where}: the first stage of {name!r} on {stage.of.text} has {found}. "
        "The effects may be biased toward the confounded ones, and their intervals too narrow.",
        remedy,
        variables=[name, *(sample.graph.variables[i].name for i in stage.of.variables)],
    )


# Instruments whose slopes differ with the treatment

_TEST_LEVEL = 0.001  # how often a sound fit is made again, to see what those slopes would change
_REPLICATES = 30  # which give an error to within an eighth


def check_common_slopes(fit: Fit, resampler: Resampler) -> Iterator[Finding]:
    """Whether a mediator's first stage wrongly gives its instruments one slope at every level.

    The residual then has the wrong share of the instruments at each level. An outcome model that
    lets the mediator's slope differ between the levels takes that for such a difference.
    """
    sample, study = fit.sample, fit.identification
    if not isinstance(study, Instruments) or sample.sharing.slopes == "shared":
        return
    for stage in study.first_stages:
        if stage.of not in study.roles.with_own_instruments or stage.of.by_treatment:
            continue
        products = replace(stage.of, by_treatment=stage.of.instruments).products(sample)
        test = replace(stage, included=stage.regressors, excluded=ModelMatrix(tuple(products)))
        found = Strength.of(test, sample, resampler)
        if special.fdtrc(found.df, resampler.complete_df, found.F) < _TEST_LEVEL:
            yield from _with_own_slopes(fit, study, stage, np.sqrt(found.F * found.df))


def _with_own_slopes(
    fit: Fit, study: Instruments, stage: FirstStage, z: float
) -> Iterator[Finding]:
    """What those slopes would change, if it matters. They are `z` standard errors from equal."""
    other_study, other_sample = study.by_treatment(fit.sample, stage.of)
    with silence():
        other = Fit(Estimator.tune(other_sample, other_study, fit.options))
    keys = [key for key in fit.estimate.values if not key.is_share]

    def effects(each: Fit) -> Array:
        return np.array([each.estimate.values[key] for key in keys])

    estimates, moves = effects(fit), effects(other) - effects(fit)
    replicates = []
    for weights in _some_weights(fit.sample):
        with suppress(EstimationError):
            replicates.append(effects(Fit(fit.estimator, weights)))
    if len(replicates) < 2:  # the bootstrap will say why
        return
    std_errs = np.std(replicates, axis=0, ddof=1) + NULL_SD * np.abs(estimates).max()
    k = int(np.argmax(np.abs(moves) / std_errs))
    effect, estimate, move, std_err = keys[k], estimates[k], moves[k], std_errs[k]
    if not abs(move) > MATTERS * std_err:
        return

    name, treatment = fit.sample.graph.variables[stage.of.index].name, fit.sample.treatment.name
    problem = (
        f"How far {stage.of.text} moves {name!r} differs with {treatment!r}. Allowing for that "
        f"would move {effect} from {estimate:.3g} to about {estimate + move:.3g}, which is "
        f"{abs(move) / std_err:.1f} standard errors."
    )
    factor = f"({stage.of.text})" if "+" in stage.of.text else stage.of.text
    remedy = f"Write its instruments as '{factor} * {treatment}'."
    is_default = fit.options.outcome == "auto" and not fit.sample.graph.outcome.has_line
    if is_default and is_known_to_be_wrong(move, abs(move) / z, std_err, np.abs(estimates).max()):
        yield MediationError(f"{problem} {remedy}")
    else:
        yield SpecificationWarning(problem, remedy, variables=[name])


def _some_weights(sample: Sample) -> Iterator[Array]:
    """The weights of a Bayesian bootstrap. They are fixed, so that no finding depends on rng."""
    rng = np.random.default_rng(0)
    unit = np.arange(sample.nobs) if sample.clusters is None else sample.clusters
    for _ in range(_REPLICATES):
        yield sample.weights * rng.exponential(size=unit.max() + 1)[unit]
