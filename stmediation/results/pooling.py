"""`pool`, which checks that some fits differ in nothing but their data."""

from collections.abc import Iterable
from typing import Any

from stmediation.errors import MediationError, warn
from stmediation.results.estimates import Estimates


def pool(results: Iterable[Estimates]) -> Any:
    """Combine the fits to several imputed frames by Rubin's rules.

    Parameters
    ----------
    results : list of MediationResult
        Fits of one model, with one design. They may differ in their data and their resamples.
        What one of their methods gave for each, such as ``by``, can be pooled too.

    Returns
    -------
    PooledResult
        Or estimates of the kind that was given.
    """
    fits = list(results) if isinstance(results, Iterable) else [results]
    if len(fits) < 2 or not all(isinstance(each, Estimates) for each in fits):
        raise MediationError(
            "pool takes a list of two or more results of fit(), one for each imputed frame."
        )
    if any(len(each._analyses) > 1 for each in fits):
        raise MediationError("These are pooled already. Give pool all the fits in one list.")

    expected = _described(fits[0])
    for number, fit in enumerate(fits, 1):
        for name, text in _described(fit).items():
            if text != expected[name]:
                raise MediationError(
                    f"Fits can be pooled only if they differ in nothing but their data, but {name} "
                    f"is {expected[name]} in the first and {text} in number {number}. Fit them "
                    "all alike."
                )
    if any(each._inference.replicates < 2 for each in fits):
        raise MediationError(
            "Rubin's rules need each fit's standard errors. Fit with n_boot=200 or more."
        )
    sizes = sorted({each._sample.nobs for each in fits})
    if len(sizes) > 1:
        warn(
            f"The fits have from {sizes[0]:,} to {sizes[-1]:,} rows, but Rubin's rules are for "
            "imputations of one sample. Impute every column that the model uses."
        )
    return fits[0]._pooled_with(fits[1:])


def _described(estimates: Estimates) -> dict[str, str]:
    """All that must agree, as text."""
    analysis, treatment = estimates._analyses[0], estimates._sample.treatment
    options, spec, resampler = analysis.fit.options, analysis.dataset.spec, analysis.resampler
    described = {name: repr(value) for name, value in vars(options).items()}
    if hasattr(options.outcome, "get_params"):  # a learner's repr is cut short
        described["outcome"] += repr(options.outcome.get_params())

    lines = {
        spec.names[alias]: [spec.decode(":".join(term)) for term in terms]
        for alias, terms in spec.dag.terms.items()
        if terms
    }
    definitions = [spec.decode(code) for code in spec.dag.definitions.values()]
    outcome_line = [spec.decode(":".join(term)) for term in spec.dag.outcome_terms or ()]
    weights, scheme = analysis.dataset.selection.weights, resampler.scheme
    return described | {
        "formula": "".join(options.formula.split()),
        "dag": f"{lines} {[*definitions, outcome_line]}",
        "control": str(treatment.pair.control),
        "treated": str([pair.treated for pair in treatment.pairs]),
        "weights": repr(None if weights is None else weights.name),
        "the design": resampler.units if scheme.plain else scheme.describe(resampler.units),
        "the chain of methods": str(list(estimates._question.asked)),
        "the list of effects": str(list(estimates._labels)),
    }
