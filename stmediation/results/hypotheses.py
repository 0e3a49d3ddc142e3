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
from stmediation.errors import MediationError, check_count
from stmediation.formula.hypotheses import read_hypotheses
from stmediation.inference.intervals import Inference, logged_hypotheses


class Hypotheses:
    """The `contrasts` R b with their replicates, and their values r under the `null`.

    Ratios are `logged`. `covariance` is R V R' if the user gave V, and else None.
    """

    def __init__(
        self, given: Any, labels: Sequence[str], inference: Inference, cov_p: Any, *, logged: bool
    ) -> None:
        matrix, self.null = read_hypotheses(given, labels)
        if matrix[:, inference.shares].any():
            multiple = ", or test a multiple of the total, as in 'indirect = 0.5 * total'"
            raise MediationError(
                "share_mediated is a ratio, and has no normal-theory test. Use its interval"
                f"{'' if logged else multiple}."
            )
        if logged:
            matrix, self.null = logged_hypotheses(matrix, self.null)
        self._logged = logged

        def contrasts(values: Array) -> Array:  # an estimate that a row does not use may be NaN
            return np.stack([values[..., row != 0] @ row[row != 0] for row in matrix], axis=-1)

        self.contrasts = inference.of(contrasts, np.zeros(len(matrix), bool))
        self.covariance: Array | None = None
        self.errors, errors_of_estimates = self.contrasts.bse, inference.bse
        if cov_p is not None:
            covariance = _square(cov_p, "cov_p", len(labels), "label")
            if logged:  # by the delta method
                covariance = covariance / np.exp(np.add.outer(inference.point, inference.point))
            self.covariance = contrasts(contrasts(covariance).T)
            self.errors = np.sqrt(np.maximum(self.covariance.diagonal(), 0))
            errors_of_estimates = np.sqrt(np.abs(covariance.diagonal()))

        if cov_p is None and inference.replicates < 2:
            raise MediationError("A test needs bootstrap draws. Ask for them, as with n_boot=1000.")
        if np.isnan(self.errors).any():
            raise MediationError(
                f"The hypothesis {given!r} uses an estimate that has no standard error."
            )
        largest_errors = np.abs(matrix) @ np.nan_to_num(errors_of_estimates)
        if (self.errors <= 1e-6 * largest_errors).any():
            raise MediationError(
                f"The hypothesis {given!r} has no sampling error: its effects add up, or are "
                "zero, by construction. Test another."
            )

    def t_test(self, use_t: bool | None) -> Any:
        """The test of each on its own degrees of freedom, as statsmodels' ContrastResults."""
        from statsmodels.stats.contrast import ContrastResults

        effect, error, df = self.contrasts.point, self.errors, self.contrasts.df
        statistic = (effect - self.null) / error
        if np.isfinite(df).any() if use_t is None else use_t:
            df_denom = df[0] if (df == df[0]).all() else df
            test = ContrastResults(effect=effect, t=statistic, sd=error, df_denom=df_denom)
        else:
            test = ContrastResults(
                effect=effect, statistic=statistic, sd=error, distribution="norm"
            )
        if self._logged:
            test.c_names = [f"log of c{k}" for k in range(len(effect))]
        return test

    def wald_test(
        self, invcov: Any, use_f: bool | None, df_constraints: int | None, scalar: bool
    ) -> Any:
        """The joint test, as statsmodels' ContrastResults."""
        from statsmodels.stats.contrast import ContrastResults

        chi2, rank = self._wald(invcov)
        if df_constraints is not None:
            check_count("df_constraints", df_constraints, 1)
            rank = df_constraints
        df = self.contrasts.df.min()
        if np.isnan(chi2) or rank > df:
            raise MediationError(
                f"The design has {df:.3g} degrees of freedom, too few for {rank} hypotheses. "
                "Test fewer."
            )

        statistic: Any = chi2 if scalar else np.array([[chi2]])
        if not (np.isfinite(df) if use_f is None else use_f):
            return ContrastResults(
                df_denom=rank, statistic=statistic, distribution="chi2", dist_args=(rank,)
            )
        if np.isfinite(df):
            f = _f_statistic(statistic, rank, df)
            return ContrastResults(F=f, df_denom=df - rank + 1, df_num=rank)
        test = ContrastResults(F=statistic / rank, df_denom=df, df_num=rank)
        test.pvalue = special.chdtrc(rank, chi2)  # the limit, which scipy's F law does not take
        return test

    def _wald(self, invcov: Any) -> tuple[float, int]:
        """W and q, on the replicates' covariance unless the user gave one, or its inverse."""
        covariance, replicates = self.covariance, self.contrasts.replicates
        if invcov is not None:
            covariance = np.linalg.pinv(_square(invcov, "invcov", len(self.null), "hypothesis"))
        if covariance is None and replicates <= len(self.null):
            raise MediationError(
                f"{replicates:,} replicates are too few to test {len(self.null)} hypotheses "
                "jointly. Test fewer, or raise n_boot if the replicates are a bootstrap's."
            )
        chi2, rank, _ = wald(self.contrasts, self.null, self.errors, covariance=covariance)
        if rank < len(self.null) and replicates and self._contradict():
            raise MediationError(
                "The hypotheses contradict each other, since their effects add up or are equal by "
                "construction. Leave out one of them."
            )
        return chi2, rank

    def _contradict(self) -> bool:
        """Whether r breaks an identity that holds in the estimates and in every replicate."""
        possible = np.vstack([self.contrasts.point, self.contrasts.deviations()]) / self.errors
        null = self.null / self.errors
        nearest = np.linalg.lstsq(possible.T, null, rcond=1e-9)[0] @ possible
        return not np.allclose(nearest, null, atol=1e-4)


def _square(given: Any, name: str, size: int, each: str) -> Array:
    """An argument that is a covariance matrix, or the inverse of one."""
    if np.shape(given) != (size, size):
        raise MediationError(
            f"{name} must have a row and a column for each {each}, which makes {size}; got the "
            f"shape {np.shape(given)}."
        )
    return np.asarray(given, dtype=float)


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
    contrasts: Inference,
    null: Any,
    scale: Any,
    df: float | None = None,
    covariance: Array | None = None,
) -> tuple[float, int, float]:
    """W, its degrees of freedom q, and its p-value. W is NaN if the design has too few of them.

    A direction whose variance is negligible beside the square of `scale` does not count in q.
    `df` is d, by default the least that any of the contrasts has. `covariance` replaces theirs.
    """
    if covariance is None:
        covariance = contrasts.reconciled().covariance()
    variances, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    varies = variances > 1e-10
    rank, df = int(varies.sum()), df or contrasts.df.min()
    if rank == 0:
        return 0.0, 0, 1.0
    if rank > df or rank == df < len(variances):  # too few degrees of freedom for them all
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
