"""Tests of linear hypotheses on the effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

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
) -> tuple[Inference, Array]:
    """The contrasts, and their values under the null."""
    matrix, null = _read(hypothesis, labels)
    if matrix[:, inference.ratios].any():
        raise MediationError(
            "share_mediated is a ratio, and has no normal-theory test. Test a multiple of the "
            "total instead, as in 'indirect = 0.5 * total', or use its interval."
        )
    used = matrix.any(axis=0)
    contrasts = inference.of(
        lambda x: x[..., used] @ matrix[:, used].T, np.zeros(len(matrix), bool)
    )
    if np.isnan(contrasts.bse).any():
        raise MediationError("A test needs bootstrap draws. Fit with n_boot=1000, the default.")
    if (contrasts.bse <= 1e-6 * (np.abs(matrix[:, used]) @ inference.bse[used])).any():
        raise MediationError(
            f"The hypothesis {hypothesis!r} has no sampling error: its effects add up, or are "
            "zero, by construction. Test another."
        )
    return contrasts, null


def t_test(hypothesis: Any, labels: Sequence[str], inference: Inference) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    contrasts, null = _contrasts(hypothesis, labels, inference)
    effect, error, df = contrasts.point, contrasts.bse, contrasts.df.min()
    if np.isfinite(df):
        return ContrastResults(effect=effect, t=(effect - null) / error, sd=error, df_denom=df)
    return ContrastResults(
        effect=effect, statistic=(effect - null) / error, sd=error, distribution="norm"
    )


def _adjusted(chi2: float, size: int, df: float) -> float:
    """The F statistic that allows for the covariance's own error, as Hotelling's T squared does."""
    return chi2 / size * (df - size + 1) / df


def wald(contrasts: Inference, null: Any, scale: Any) -> tuple[float, int, float]:
    """The chi-square, its degrees of freedom and its p-value, by the F law if the design has one.

    Directions that have no variance, beside the square of `scale`, do not count.
    """
    values, vectors = np.linalg.eigh(contrasts.covariance() / np.outer(scale, scale))
    varies, df = values > 1e-10, contrasts.df.min()
    if not (size := int(varies.sum())):
        return 0.0, 0, 1.0
    chi2 = float(
        ((((contrasts.point - null) / scale) @ vectors[:, varies]) ** 2 / values[varies]).sum()
    )
    if np.isinf(df):
        pvalue = special.chdtrc(size, chi2)
    elif size > df or size == df < len(values):  # the design cannot tell so many apart
        return np.nan, len(values), np.nan
    else:
        pvalue = special.fdtrc(size, df - size + 1, _adjusted(chi2, size, df))
    return chi2, size, max(float(pvalue), float(np.finfo(float).tiny))


def wald_test(hypothesis: Any, labels: Sequence[str], inference: Inference) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    contrasts, null = _contrasts(hypothesis, labels, inference)
    if inference.replicates <= len(null):
        raise MediationError(
            f"{inference.replicates:,} replicates are too few to test {len(null)} hypotheses "
            "jointly. Fit with more."
        )
    (chi2, size, _), df = wald(contrasts, null, contrasts.bse), contrasts.df.min()
    if np.isnan(chi2):
        raise MediationError(
            f"The design has {df:g} degrees of freedom, too few for {size} hypotheses. Test fewer."
        )
    if np.isfinite(df):
        return ContrastResults(F=_adjusted(chi2, size, df), df_denom=df - size + 1, df_num=size)
    return ContrastResults(
        chi2=chi2, df_denom=size, statistic=chi2, distribution="chi2", dist_args=(size,)
    )
