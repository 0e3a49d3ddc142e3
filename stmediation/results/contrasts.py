"""Tests of linear hypotheses on the effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stmediation.arrays import Array
from stmediation.errors import MediationError
from stmediation.formula.terms import parse_constraints
from stmediation.inference.intervals import Inference


def _read(hypothesis: Any, labels: Sequence[str]) -> tuple[Array, Array]:
    parts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(parts, list | tuple) and parts and all(isinstance(p, str) for p in parts):
        return parse_constraints(", ".join(parts), labels)
    paired = isinstance(hypothesis, tuple) and len(hypothesis) == 2
    given, null = hypothesis if paired else (hypothesis, 0)
    try:
        matrix = np.asarray(given, dtype=float)
        if matrix.shape[-1:] == (len(labels),):
            matrix = matrix.reshape(-1, len(labels))
            return matrix, np.broadcast_to(np.ravel(null).astype(float), len(matrix))
    except (TypeError, ValueError):
        pass
    raise MediationError(
        f"Cannot read the hypothesis {hypothesis!r}. Write text such as 'indirect = direct', or "
        f"a matrix with a column for each of the {len(labels)} labels."
    )


def _contrasts(
    hypothesis: Any, labels: Sequence[str], inference: Inference
) -> tuple[Array, Array, Array]:
    """The estimates of the contrasts, their values under the null, and their covariance."""
    matrix, null = _read(hypothesis, labels)
    if matrix[:, inference.ratios].any():
        raise MediationError(
            "share_mediated is a ratio, and has no normal-theory test. Test a multiple of the "
            "total instead, as in 'indirect = 0.5 * total', or use its interval."
        )
    used = matrix.any(axis=0)
    matrix, covariance = matrix[:, used], inference.covariance(used)
    if np.isnan(covariance).any():
        raise MediationError("A test needs bootstrap draws. Fit with n_boot=1000, the default.")
    spread = matrix @ covariance @ matrix.T
    if (spread.diagonal() <= 1e-12 * (np.abs(matrix) @ np.sqrt(covariance.diagonal())) ** 2).any():
        raise MediationError(
            f"The hypothesis {hypothesis!r} has no sampling error: its effects add up, or are "
            "zero, by construction. Test another."
        )
    return matrix @ inference.point[used], null, spread


def t_test(hypothesis: Any, labels: Sequence[str], inference: Inference) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    effect, null, covariance = _contrasts(hypothesis, labels, inference)
    error = np.sqrt(covariance.diagonal())
    z = (effect - null) / error
    return ContrastResults(effect=effect, statistic=z, sd=error, distribution="norm")


def wald(gaps: Array, covariance: Array, floor: float) -> tuple[float, int]:
    """The chi-square and its degrees of freedom, in the directions with a variance over `floor`."""
    values, vectors = np.linalg.eigh(covariance)
    varies = values > floor
    return float(((gaps @ vectors[:, varies]) ** 2 / values[varies]).sum()), int(varies.sum())


def wald_test(hypothesis: Any, labels: Sequence[str], inference: Inference) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    effect, null, covariance = _contrasts(hypothesis, labels, inference)
    if len(inference.draws) <= len(effect):
        raise MediationError(
            f"{len(inference.draws):,} replicates are too few to test {len(effect)} hypotheses "
            "jointly. Fit with more."
        )
    error = np.sqrt(covariance.diagonal())
    chi2, df = wald((effect - null) / error, covariance / np.outer(error, error), 1e-10)
    return ContrastResults(
        chi2=chi2, df_denom=df, statistic=chi2, distribution="chi2", dist_args=(df,)
    )
