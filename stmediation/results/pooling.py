"""Pooling the fits to several imputed frames, which must differ in nothing but their data."""

from collections.abc import Iterable, Mapping, Sequence
from textwrap import shorten
from typing import Any, cast

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.effects.keys import MAIN
from stmediation.errors import MediationError
from stmediation.estimands.analysis import Analysis
from stmediation.estimands.equality import as_text
from stmediation.inference.pooling import PooledInference
from stmediation.results.estimates import ByLabel, Estimates
from stmediation.warning import PoolingWarning, gathering, warn


class PooledResult(Estimates):
    """Effects over several imputations, from :func:`pool`. Its intervals and tests use the t law.

    Its methods, such as ``by`` and ``distribution``, are run on each fit and then pooled.

    Attributes
    ----------
    nobs : int
        The rows of one frame.

    References
    ----------
    Rubin (1987); Barnard and Rubin (1999).

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> fits = []
    >>> for seed in range(3):  # each fills ten missing values with draws from the others
    ...     draws = data["x1"].iloc[10:].sample(10, random_state=seed)
    ...     imputed = data.assign(x1=[*draws, *data["x1"].iloc[10:]])
    ...     model = stm.Mediation("y ~ a", "x1", imputed, outcome="ols", transport="shift")
    ...     fits.append(model.fit(n_boot=20, rng=seed))
    >>> bool(0 < stm.pool(fits).missing_information["indirect"] < 1)
    True
    """

    @property
    def df(self) -> ByLabel:
        """Each effect's degrees of freedom, after Barnard and Rubin."""
        return self._shaped(cast(PooledInference, self._inference).df)

    @property
    def missing_information(self) -> ByLabel:
        """The share of the information on each effect that the missing values took."""
        return self._shaped(cast(PooledInference, self._inference).missing_information)


@gathering()
def pool(results: Iterable[Estimates]) -> Estimates:
    """Combine the fits to several imputed frames by Rubin's rules.

    Parameters
    ----------
    results : list of MediationResult
        Fits of one model, with one design. They may differ in their data and their resamples.
        What one of their methods gave for each, such as ``by``, can be pooled too, if it had the
        same arguments.

    Returns
    -------
    PooledResult
        Or estimates of the kind that was given.

    References
    ----------
    Rubin (1987); Barnard and Rubin (1999).

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> fits = []
    >>> for seed in range(3):  # each fills ten missing values with draws from the others
    ...     draws = data["x1"].iloc[10:].sample(10, random_state=seed)
    ...     imputed = data.assign(x1=[*draws, *data["x1"].iloc[10:]])
    ...     model = stm.Mediation("y ~ a", "x1", imputed, outcome="ols", transport="shift")
    ...     fits.append(model.fit(n_boot=20, rng=seed))
    >>> mean = sum(fit.params["indirect"] for fit in fits) / 3
    >>> bool(abs(stm.pool(fits).params["indirect"] - mean) < 1e-9)
    True
    """
    fits = list(results) if isinstance(results, Iterable) else [results]
    if len(fits) < 2 or not all(isinstance(each, Estimates) for each in fits):
        raise MediationError(
            "pool takes a list of two or more results of fit(), one for each imputed frame."
        )
    if any(len(each._analyses) > 1 for each in fits):
        raise MediationError("These are pooled already. Give pool all the fits in one list.")

    _check_one_model(fits)
    fits[0]._check_same_rows(fits[1:])
    if any(each._inference.replicates < 2 for each in fits):
        raise MediationError(
            "Rubin's rules need each fit's standard errors. Fit with n_boot=200 or more."
        )
    sizes = sorted({each._sample.nobs for each in fits})
    if len(sizes) > 1:
        warn(
            PoolingWarning(
                f"The fits have from {sizes[0]:,} to {sizes[-1]:,} rows, but Rubin's rules are for "
                "imputations of one sample.",
                "Impute every column that the model uses.",
            )
        )
    estimates = np.array([each._inference.point for each in fits])
    check_imputations([each._analysis for each in fits], estimates)
    return fits[0]._pooled_with(fits[1:])


def _check_one_model(fits: Sequence[Estimates]) -> None:
    """Refuse fits whose models, estimands or rows of estimates differ."""
    first, estimand = fits[0], fits[0]._origin.estimand
    for number, fit in enumerate(fits[1:], 2):
        _check_agree(_model_in_text(first), _model_in_text(fit), number)
        if fit._origin.estimand != estimand:
            _check_agree(estimand.in_text(), fit._origin.estimand.in_text(), number)
        _check_agree(_layout_in_text(first), _layout_in_text(fit), number)


def _check_agree(first: Mapping[str, str], other: Mapping[str, str], number: int) -> None:
    """Refuse the first entry in which two fits' descriptions differ."""
    for name in {**first, **other}:
        expected, found = first.get(name, "not given"), other.get(name, "not given")
        if found != expected:
            raise MediationError(
                f"Fits can be pooled only if they differ in nothing but their data, but {name} "
                f"is {shorten(expected, 150)} in the first and {shorten(found, 150)} in "
                f"number {number}. Fit them all alike, pool the fits, and call any method on "
                "the pooled result."
            )


def _model_in_text(estimates: Estimates) -> dict[str, str]:
    """Return all that must agree between the models, as text under the words for it."""
    analysis = estimates._analysis
    options, resampler = analysis.fit.options, analysis.resampler
    spec, weights = analysis.dataset.spec, analysis.dataset.selection.weights
    sample = estimates._sample

    lines = []
    right_sides = {spec.names[alias]: terms for alias, terms in spec.dag.terms.items()}
    right_sides[sample.graph.outcome.name] = spec.dag.outcome_terms or ()
    for child, terms in right_sides.items():
        if terms:
            lines.append(f"{child} ~ {spec.decode(' + '.join(map(':'.join, terms)))}")
    for alias, code in spec.dag.definitions.items():
        lines.append(f"{spec.names[alias]} := {spec.decode(code)}")

    scheme = resampler.scheme
    # These are compared as they were read, since one thing can be typed in several ways.
    as_read = {
        "formula": "".join(options.formula.split()),
        "dag": repr("; ".join(sorted(lines))),
        "control": _level_as_text(sample.treatment.pair.control),
        "treated": ", ".join(_level_as_text(pair.treated) for pair in sample.treatment.pairs),
        "weights": repr(None if weights is None else weights.name),
        "exposure": repr(getattr(analysis.dataset.selection.exposure, "name", None)),
    }
    as_given = {k: as_text(value) for k, value in vars(options).items() if k not in as_read}
    outcome_levels = sample.graph.outcome.levels
    coding = " and ".join(map(_level_as_text, outcome_levels)) if outcome_levels else "numbers"
    return {
        **as_read,
        **as_given,
        "the outcome's coding": coding,
        "the design": resampler.units
        if scheme.matches_sandwich
        else scheme.describe(resampler.units),
        "what the formula takes from your code": as_text(dict(spec.scope)),
    }


def _layout_in_text(estimates: Estimates) -> dict[str, str]:
    return {
        "what sets the columns apart": str(list(estimates._index.names)),
        "the list of effects": str(list(estimates._labels)),
    }


def _level_as_text(level: Any) -> str:
    """Return a level as text in which 1, 1.0 and True agree, since imputing changes dtypes."""
    try:
        return f"{float(level):.12g}"
    except (TypeError, ValueError):
        return str(level)


# Whether the frames can be imputations of one sample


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
