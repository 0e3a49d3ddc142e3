"""Whether the frames of some fits can be imputations of one sample."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.effects.keys import MAIN
from stmediation.errors import MediationError
from stmediation.results.analysis import Analysis
from stmediation.warning import PoolingWarning, warn


def check_imputations(analyses: Sequence[Analysis], estimates: Array) -> None:
    """Refuse frames that are coded in opposite ways, and warn of any too alike or too different.

    `estimates` has those that are to be pooled, (fits, effects).
    """
    first = _variables(analyses[0])
    for number, analysis in enumerate(analyses[1:], 2):
        _check_codings(first, _variables(analysis), number)

    points = np.array([analysis.inference.point for analysis in analyses])
    _warn_if_repeated(np.hstack([points, estimates]))
    if all(analysis.inference.replicates >= 2 for analysis in analyses):
        errors = np.array([analysis.inference.bse for analysis in analyses])
        _warn_if_far_apart(points[:, : len(MAIN)], errors[:, : len(MAIN)])


def _variables(analysis: Analysis) -> pd.DataFrame:
    """Return the treatment, the outcome and the numeric predictors, by position in the frame.

    A column's label is a name and a number, since the treatment has an indicator for each arm.
    """
    sample = analysis.dataset.sample
    rows = sample.everyone
    columns = {}
    for position, values in enumerate(sample.regressors().values()):
        columns[sample.treatment.name, position] = values[rows.cell]
    columns[sample.graph.outcome.name, 0] = rows.y
    for i in sample.graph.predictors:
        variable = sample.graph.variables[i]
        if variable.kind != "nominal":
            columns[variable.name, 0] = rows.columns[i][rows.cell]
    return pd.DataFrame(columns, index=rows.position)


def _check_codings(first: pd.DataFrame, other: pd.DataFrame, number: int) -> None:
    """Refuse a variable that runs against the first frame's, in rows that otherwise match.

    Imputations share their observed values, so each variable is correlated positively between two.
    """
    first, other = first.align(other, join="inner")
    with np.errstate(invalid="ignore", divide="ignore"):  # a constant has no correlation
        correlations = first.corrwith(other).dropna()
    same_order = (correlations > 0.5).any()
    # Swapping two of k equal arms gives -1 / (k - 1), and chance gives about 1 / √rows.
    if same_order and correlations.min() < -max(0.2, 4 / np.sqrt(len(first))):
        name = correlations.index[int(correlations.argmin())][0]
        raise MediationError(
            f"{name!r} is coded in opposite ways in the first frame and in number {number}: the "
            f"same rows have a correlation of {correlations.min():.2f}. No imputation does that. "
            "Code it alike in every frame."
        )


def _warn_if_repeated(points: Array) -> None:
    """Warn of two fits with the same estimates, which are (fits, effects)."""
    for later in range(1, len(points)):
        same = np.isclose(points[:later], points[later], rtol=1e-12, atol=0, equal_nan=True)
        if same.all(axis=1).any():
            earlier = int(same.all(axis=1).argmax())
            warn(
                PoolingWarning(
                    f"Fits {earlier + 1} and {later + 1} have identical estimates, so their data "
                    "seem to be the same, and the errors leave out the variance between "
                    "imputations.",
                    "Draw each imputation with its own seed.",
                )
            )
            return


def _warn_if_far_apart(points: Array, errors: Array) -> None:
    """Warn of fits that lie further apart than if 95% of the information were missing.

    Between two imputations a difference has the variance 2B, and at that share B is 19 times the
    variance W within one. Both arguments are (fits, effects).
    """
    differences = np.abs(points - points[0])
    limits = 2 * np.sqrt(19 * (errors**2 + errors[0] ** 2))
    too_far = (differences > limits) & (limits > 1e-9 * np.abs(points).max())
    if too_far.any():
        fit, effect = np.argwhere(too_far)[0]
        warn(
            PoolingWarning(
                f"The {MAIN[effect]} effect is {points[0, effect]:.3g} in the first fit and "
                f"{points[fit, effect]:.3g} in number {fit + 1}, with a standard error of "
                f"{errors[0, effect]:.2g}. Imputations seldom differ so much.",
                "Check that the frames have the same units and codings.",
            )
        )
