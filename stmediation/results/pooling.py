"""`pool`, which checks that some fits differ in nothing but their data."""

from collections.abc import Iterable, Sequence
from textwrap import shorten
from typing import Any

import numpy as np

from stmediation.errors import MediationError
from stmediation.results.estimates import Estimates
from stmediation.results.imputations import check_imputations
from stmediation.results.learner_text import as_text
from stmediation.warning import PoolingWarning, gathering, warn


@gathering()
def pool(results: Iterable[Estimates]) -> Any:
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
    check_imputations([each._analyses[0] for each in fits], estimates)
    return fits[0]._pooled_with(fits[1:])


def _check_one_model(fits: Sequence[Estimates]) -> None:
    expected = _described(fits[0])
    for number, fit in enumerate(fits[1:], 2):
        for name, text in _described(fit).items():
            if text != expected[name]:
                raise MediationError(
                    f"Fits can be pooled only if they differ in nothing but their data, but {name} "
                    f"is {shorten(expected[name], 150)} in the first and {shorten(text, 150)} in "
                    f"number {number}. Fit them all alike, pool the fits, and call any method on "
                    "the pooled result."
                )


def _described(estimates: Estimates) -> dict[str, str]:
    """Return all that must agree between the fits, as text under the words for it."""
    analysis = estimates._analyses[0]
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
        "the design": resampler.units if scheme.plain else scheme.describe(resampler.units),
        "what the formula takes from your code": as_text(dict(spec.scope)),
        **_question_described(estimates),
    }


def _question_described(estimates: Estimates) -> dict[str, str]:
    """Return the methods that led to some estimates, and all their arguments, as text."""
    arguments = dict(vars(estimates._question))
    # Subgroups go by their names, since an imputed column differs between the frames.
    del arguments["n_boot"], arguments["subgroups"]
    described = {"the chain of methods": str(list(arguments.pop("asked")))}
    for name, value in arguments.items():
        described[f"the argument {name!r}"] = as_text(value)
    described["what sets the columns apart"] = str(list(estimates._index.names))
    described["the list of effects"] = str(list(estimates._labels))
    return described


def _level_as_text(level: Any) -> str:
    """Return a level as text in which 1, 1.0 and True agree, since imputing changes dtypes."""
    try:
        return f"{float(level):.12g}"
    except (TypeError, ValueError):
        return str(level)
