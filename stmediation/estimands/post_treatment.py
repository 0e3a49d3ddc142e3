"""Whether a column that ``by()`` or ``project()`` is given is post-treatment.

Only a pre-treatment column may be conditioned on. A column is taken to be pre-treatment unless it
is made from the treatment, a mediator or the outcome. That shows in the names that its expression
uses, or in its values, if they recode those of such a variable.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from stmediation import spelling
from stmediation.arrays import Array, distinct
from stmediation.data.needs import Need
from stmediation.data.sample import Sample, lies_within
from stmediation.data.variables import Variable
from stmediation.errors import MediationError, listing
from stmediation.identification.dataset import Dataset

_FEW_VALUES = 10  # as on a rating scale, each of whose values may well be given a name
_POST_TREATMENT_SUBGROUP = "A subgroup by a mediator or the outcome"


def follows_treatment(dataset: Dataset, name: str, sources: Sequence[str], codes: Array) -> bool:
    """Return whether a column is post-treatment: made from something that the treatment changes.

    `sources` has the names of the frame's columns that it is known to be made of. `codes` numbers
    its values in the sample's rows, with -1 for a missing one.
    """
    sample = dataset.sample
    if _among(sources, _post_treatment_columns(dataset)) or _is_of_outcome(dataset, name, sources):
        if _among(sources, [sample.treatment.name]) != list(sources):
            dataset.offer.require(_POST_TREATMENT_SUBGROUP, Need.SUBGROUPS_AFTER_TREATMENT)
        return True
    if dataset.identification.is_set_by_treatment(sample, codes):
        return True
    if sources and _among(sources, dataset.spec.predictors) == list(sources):
        return False  # the formula declares them as covariates
    present = codes >= 0
    for variable, values in _post_treatment_variables(sample):
        if _is_recoding(name, codes[present], variable, values[present]):
            if variable.name != sample.treatment.name:
                dataset.offer.require(_POST_TREATMENT_SUBGROUP, Need.SUBGROUPS_AFTER_TREATMENT)
            return True
    return False


def _among(names: Sequence[str], columns: Sequence[str]) -> list[str]:
    return [name for name in names if spelling.matching(name, columns)]


def _post_treatment_indices(sample: Sample) -> list[int]:
    """Return the indices of the treatment, the mediators, and all that is derived from them."""
    sources = {*sample.graph.nodes, sample.treatment.index}
    derived = [each.index for each in sample.graph.derived if each.sources & sources]
    return [*sorted(sources), *derived]


def _post_treatment_columns(dataset: Dataset) -> list[str]:
    """Return the names of the frame's columns from which post-treatment variables are read."""
    spec, sample = dataset.spec, dataset.sample
    names = [
        name for i in _post_treatment_indices(sample) for name in sample.graph.variables[i].names
    ]
    of_treatment = dataset.identification.treatment_columns(spec.formula)
    return names + [spec.names[alias] for alias in of_treatment]


def _post_treatment_variables(sample: Sample) -> Iterator[tuple[Variable, Array]]:
    """Yield each post-treatment variable and the outcome, with its value in every row."""
    rows = sample.everyone
    for i in _post_treatment_indices(sample):
        yield sample.graph.variables[i], rows.columns[i][rows.cell]
    yield Variable(sample.graph.outcome.name, "numeric"), rows.y


def _is_of_outcome(dataset: Dataset, name: str, sources: Sequence[str]) -> bool:
    """Return whether the outcome is among the sources. Refuse a part of it, such as a baseline."""
    spec = dataset.spec
    parts = [spec.names[alias] for alias in spec.formula.outcome_columns - {*spec.formula.given}]
    used = _among(sources, parts)
    if 0 < len(used) < len(parts):
        raise MediationError(
            f"{name!r} uses {listing(used)}, which is a part of the outcome, so the treatment may "
            "change it. If it comes before the treatment, add it to the covariates."
        )
    return bool(used)


def _is_recoding(name: str, codes: Array, variable: Variable, values: Array) -> bool:
    """Return whether the codes relabel a variable's values, or cut a numeric one into intervals."""
    first, value = distinct([values], len(values))
    count = len(np.unique(codes))
    if count < 2 or not lies_within(value, codes):
        return False
    if variable.kind != "nominal":
        steps = np.diff(codes[first])
        is_monotone = (steps >= 0).all() or (steps <= 0).all()
        # If nearly every value has a code of its own, any column would pass for intervals.
        is_coarse = count <= max(len(first) / 2, _FEW_VALUES)
        return bool(is_monotone or (is_coarse and np.count_nonzero(steps) == count - 1))
    # Merged labels are ambiguous: a sector is made from occupations, but a region precedes schools.
    if count < len(first):
        raise MediationError(
            f"Each label of {variable.name!r} has one value of {name!r}. If that comes before the "
            "treatment, add it to the covariates. If it is made from those labels, write it as "
            f'an expression, such as "{variable.name}.isin([...])".'
        )
    return True
