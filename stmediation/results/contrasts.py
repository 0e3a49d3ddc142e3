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


def contrast_test(hypothesis: Any, labels: Sequence[str], inference: Inference) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    matrix, null = _read(hypothesis, labels)
    if matrix[:, inference.ratios].any():
        raise MediationError(
            "share_mediated is a ratio, and has no normal-theory test. Test a multiple of the "
            "total instead, as in 'indirect = 0.5 * total', or use its interval."
        )
    matrix, covariance = matrix[:, ~inference.ratios], inference.covariance(~inference.ratios)
    if np.isnan(covariance).any():
        raise MediationError("t_test needs bootstrap draws. Fit with n_boot=1000, the default.")
    effect = matrix @ inference.point[~inference.ratios]
    error = np.sqrt((matrix @ covariance * matrix).sum(axis=1).clip(min=0))
    if (error <= 1e-6 * (np.abs(matrix) @ np.sqrt(covariance.diagonal()))).any():
        raise MediationError(
            f"The hypothesis {hypothesis!r} has no sampling error: its effects add up, or are "
            "zero, by construction. Test another."
        )
    z = (effect - null) / error
    return ContrastResults(effect=effect, statistic=z, sd=error, distribution="norm")
