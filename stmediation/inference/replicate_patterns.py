"""What replicate weights show of the method that made them.

Let f_ri be the factor on row i's weight in replicate r, and m_r that replicate's multiplier. A row
that was drawn by chance must add its own squared value to the variance of a total, so under every
method

    sum_r m_r (f_ri - 1)^2 = 1.

A wrong method misses this by about the factor by which it misses the variance.
"""

from collections.abc import Iterator

import numpy as np

from stmediation.arrays import Array, thin
from stmediation.errors import MediationError
from stmediation.inference.surveys import SurveyReplicates
from stmediation.warning import DesignWarning

_MOST_MISMATCH = 1.1  # of the variance. Less moves an error by under 5%, as calibration may


def variance_ratio(factors: Array, multipliers: Array) -> float:
    """The median of that sum, over the rows whose factors (replicates, rows) vary."""
    deviations = factors - np.median(factors.mean(axis=0))
    sums = multipliers @ deviations**2
    varies = np.ptp(factors, axis=0) > 0.01  # a stratum that was certain to be drawn does not
    return float(np.median(sums[varies] if varies.any() else sums))


def jackknife_rscales(weights: Array) -> Array | None:
    """Each replicate's (n - 1) / n, if the weights (replicates, rows) are a plain jackknife's.

    Such a replicate has the factor 0 in one cluster, n / (n - 1) in the rest of its stratum, and 1
    elsewhere. Returns None for any other weights, such as those that were calibrated afterwards.
    """
    factors = weights / weights.mean(axis=0)
    rscales = np.empty(len(factors))
    for replicate, own in enumerate(factors):
        raised = own[own > (1 + own.max()) / 2]
        if not len(raised):
            return None
        factor = np.median(raised)
        distance = np.abs(own[:, None] - [0, 1, factor]).min(axis=1)
        if np.mean(distance > 0.1 * (factor - 1)) > 0.02:  # rounding may take a few further
            return None
        rscales[replicate] = 1 / factor
    return rscales if abs(variance_ratio(factors, rscales) - 1) < 0.05 else None


def doubts(scheme: SurveyReplicates, names: list[str], weights: Array) -> Iterator[DesignWarning]:
    """Warn of a column that is no replicate, and refuse a method that the weights clearly belie."""
    totals = scheme.table @ weights / weights.sum()
    astray = np.flatnonzero(np.abs(np.log(totals)) > np.log(2.5))  # more than half a sample does
    if len(astray):
        yield DesignWarning(
            f"The column {names[astray[0]]!r} adds up to {totals[astray[0]]:.2g} times the other "
            "replicate weights.",
            "If it is not one of them, list the columns.",
            variables=[names[k] for k in astray],
        )
    if scheme.option.scale is not None or scheme.option.rscales is not None:
        return  # the user's multipliers may hold a correction that the weights do not show

    factors = scheme.table[:, thin(len(weights), 20_000)]  # enough to show their pattern
    ratio = variance_ratio(factors, scheme.multipliers)
    advice = _advice(scheme, factors, ratio)
    if not advice:
        return
    problem = (
        f"The replicate weights vary {ratio:.2g} times as much as {scheme.describe('')} should, so "
        f"the standard errors would be {np.sqrt(ratio):.2g} times what is right."
    )
    if not 1 / _MOST_MISMATCH < ratio < _MOST_MISMATCH:
        raise MediationError(
            f"{problem} {advice} If the survey's guide has its own multiplier, pass that as scale=."
        )
    yield DesignWarning(problem, advice, ratio=float(np.sqrt(ratio)))


def _advice(scheme: SurveyReplicates, factors: Array, ratio: float) -> str:
    """What the weights look like, if it is not their method. Otherwise "".

    Calibration adds to the factors' variance, by up to half. So a smaller mismatch counts only
    where the weights have the plain pattern of another method.
    """
    method, mismatch = scheme.option.method, max(ratio, 1 / max(ratio, 1e-12))
    if mismatch < 1.02:
        return ""

    rscales = jackknife_rscales(factors)
    if rscales is not None and method != "jkn":
        if np.allclose(rscales, 1 - 1 / len(factors), atol=1e-3):
            return "" if method == "jk1" else "Each leaves out one cluster: use method='jk1'."
        return "Each changes one stratum alone, as a stratified jackknife's do: use method='jkn'."

    # Half-samples put every factor at the same distance from one, which is 1 - rho.
    near, typical, far = np.quantile(np.abs(factors - 1), [0.25, 0.5, 0.75])
    is_balanced = abs(np.mean(factors > 1) - 0.5) < 0.1
    if is_balanced and far - near < 0.3 * typical:
        rho, noise = 1 - typical, 0.02 + (far - near) / 4
        if rho < noise and method not in ("brr", "bootstrap"):
            return "Their factors are 0 and 2: use method='brr'."
        if rho >= noise and abs(rho - (scheme.option.rho or 0)) > noise:
            return (
                f"Their factors are about {rho:.2f} and {2 - rho:.2f}, as Fay's are: use "
                f"method='fay' with rho={rho:.2g}."
            )

    if method == "jk1" and ratio > 1.3 and np.mean(factors > 1.2) >= np.mean(factors < 0.2) / 2:
        return "They look like a stratified jackknife's: use method='jkn', with its rscales."
    if mismatch > 1.6:
        return "Check the method, and rho, in the survey's guide."
    return ""
