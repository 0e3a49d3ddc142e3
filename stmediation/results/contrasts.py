"""Tests of linear hypotheses on the effects.

For q hypotheses R b = r, with V the covariance of the estimates b, Wald's statistic is

    W = (R b - r)' (R V R')^-1 (R b - r),

which is chi-square on q degrees of freedom. If the design has d of them, V has its own error, and
W (d - q + 1) / (q d) has the F law on q and d - q + 1, as Hotelling's T squared does.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from stmediation.arrays import Array
from stmediation.errors import MediationError
from stmediation.formula.terms import parse_constraints
from stmediation.inference.intervals import Inference
from stmediation.inference.logarithms import logged_hypotheses


def t_test(hypothesis: Any, labels: Sequence[str], inference: Inference, *, logged: bool) -> Any:
    """The test of each hypothesis on its own, as statsmodels' ContrastResults."""
    from statsmodels.stats.contrast import ContrastResults

    contrasts, null = _contrasts(hypothesis, labels, inference, logged)
    effect, error, df = contrasts.point, contrasts.bse, contrasts.df.min()
    statistic = (effect - null) / error
    if np.isfinite(df):
        test = ContrastResults(effect=effect, t=statistic, sd=error, df_denom=df)
    else:
        test = ContrastResults(effect=effect, statistic=statistic, sd=error, distribution="norm")
    if logged:
        test.c_names = [f"log of c{k}" for k in range(len(effect))]
    return test


def wald_test(hypothesis: Any, labels: Sequence[str], inference: Inference, *, logged: bool) -> Any:
    """The joint test of the hypotheses, as statsmodels' ContrastResults."""
    from statsmodels.stats.contrast import ContrastResults

    contrasts, null = _contrasts(hypothesis, labels, inference, logged)
    if inference.replicates <= len(null):
        raise MediationError(
            f"{inference.replicates:,} replicates are too few to test {len(null)} hypotheses "
            "jointly. Fit with more."
        )
    chi2, rank, _ = wald(contrasts, null, contrasts.bse)
    df = contrasts.df.min()
    if np.isnan(chi2):
        raise MediationError(
            f"The design has {df:.3g} degrees of freedom, too few for {rank} hypotheses. "
            "Test fewer."
        )
    if np.isfinite(df):
        return ContrastResults(F=_f_statistic(chi2, rank, df), df_denom=df - rank + 1, df_num=rank)
    return ContrastResults(
        chi2=chi2, df_denom=rank, statistic=chi2, distribution="chi2", dist_args=(rank,)
    )


def hotelling_test(inference: Inference, positions: Array, df: float) -> Any:
    """The F test that some estimates are zero, if their covariance has at most `df` degrees.

    Estimates that cannot vary are left out. If none is left, or there are too many, it is NaN.
    """
    from statsmodels.stats.contrast import ContrastResults

    errors = np.nan_to_num(inference.bse[positions])
    varying = positions[errors > 1e-6 * errors.max(initial=0)]
    df, statistic, rank = min(df, inference.replicates - 1), np.nan, np.nan
    if len(varying):
        tested = inference.at(varying)
        df = min(df, tested.df.max())  # they rest on different clusters, which add up
        chi2, rank, _ = wald(tested, 0, inference.bse[varying], df)
        statistic = _f_statistic(chi2, rank, df) if 0 < rank <= df else np.nan
    return ContrastResults(F=statistic, df_denom=df - rank + 1, df_num=rank)


def wald(
    contrasts: Inference, null: Any, scale: Any, df: float | None = None
) -> tuple[float, int, float]:
    """W, its degrees of freedom q, and its p-value. W is NaN if the design has too few of them.

    A direction whose variance is negligible beside the square of `scale` does not count in q.
    `df` is d, by default the least that any of the contrasts has.
    """
    covariance = contrasts.reconciled().covariance() / np.outer(scale, scale)
    variances, directions = np.linalg.eigh(covariance)
    varies = variances > 1e-10
    rank, df = int(varies.sum()), df or contrasts.df.min()
    if rank == 0:
        return 0.0, 0, 1.0
    if rank > df or rank == df < len(variances):  # the design cannot tell so many apart
        return np.nan, len(variances), np.nan

    distances = (contrasts.point - null) / scale @ directions[:, varies]
    chi2 = float((distances**2 / variances[varies]).sum())
    if np.isinf(df):
        pvalue = special.chdtrc(rank, chi2)
    else:
        pvalue = special.fdtrc(rank, df - rank + 1, _f_statistic(chi2, rank, df))
    return chi2, rank, max(float(pvalue), float(np.finfo(float).tiny))


def _f_statistic(chi2: float, rank: int, df: float) -> float:
    return chi2 / rank * (df - rank + 1) / df


def _contrasts(
    hypothesis: Any, labels: Sequence[str], inference: Inference, logged: bool
) -> tuple[Inference, Array]:
    """The estimates R b with their replicates, and r. Ratios are `logged`."""
    matrix, null = _read(hypothesis, labels)
    if matrix[:, inference.shares].any():
        raise MediationError(
            "share_mediated is a ratio, and has no normal-theory test. Test a multiple of the "
            "total instead, as in 'indirect = 0.5 * total', or use its interval."
        )
    if logged:
        matrix, null = logged_hypotheses(matrix, null)
    used = matrix.any(axis=0)  # another estimate may be NaN
    coefficients = matrix[:, used]
    contrasts = inference.of(lambda x: x[..., used] @ coefficients.T, np.zeros(len(matrix), bool))
    if np.isnan(contrasts.bse).any():
        raise MediationError("A test needs bootstrap draws. Fit with n_boot=1000, the default.")
    largest_errors = np.abs(coefficients) @ inference.bse[used]
    if (contrasts.bse <= 1e-6 * largest_errors).any():
        raise MediationError(
            f"The hypothesis {hypothesis!r} has no sampling error: its effects add up, or are "
            "zero, by construction. Test another."
        )
    return contrasts, null


def _read(hypothesis: Any, labels: Sequence[str]) -> tuple[Array, Array]:
    """R, (hypotheses, labels), and r, (hypotheses,), from any form that statsmodels takes."""
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list | tuple) and texts and all(isinstance(each, str) for each in texts):
        return parse_constraints(", ".join(texts), labels)
    is_pair = isinstance(hypothesis, tuple) and len(hypothesis) == 2
    given, null = hypothesis if is_pair else (hypothesis, 0)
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
