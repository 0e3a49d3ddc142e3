"""The refusals of instruments that identify nothing. Weak ones are left to `checks.first_stage`."""

from collections.abc import Sequence

import numpy as np

from stmediation.arrays import mean
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.sample import Sample, group_sizes
from stmediation.errors import LackingError, MediationError, listing
from stmediation.identification.instruments.first_stage import (
    SPANNED,
    FirstStage,
    new_directions,
    spelt_out,
)
from stmediation.identification.instruments.terms import (
    Roles,
    control_functions_in,
    equations_of,
    structural_terms,
)
from stmediation.warning import share_matters


def check_instruments(sample: Sample, roles: Roles) -> None:
    """Refuse an instrument that is constant, or a mediator's that the treatment changes.

    One that is constant in a group is most likely a product with the treatment. A moved unit would
    keep it, and miss what the treatment does through that product.
    """
    variables = sample.graph.variables
    for each in roles.instrumented:
        name = variables[each.index].name
        for i in each.variables:
            if np.ptp(sample.everyone.columns[i]) == 0:
                raise _constant(variables[i].name, name)
        if not each.variables:
            raise _constant(each.text, name)
        if not {*each.by_treatment} <= {*each.instruments} and sample.sharing.slopes != "shared":
            raise MediationError(
                f"The instruments of {name!r}, {each.text}, multiply the treatment by something "
                "that is not an instrument itself. The outcome's model may have that product too. "
                "Pass slopes='shared' to leave it out, or list the other factor, as in 'z * a'."
            )
        if each in roles.with_own_instruments:
            for i in each.instruments:
                _check_varies_in_groups(sample, i, name)


def _constant(instrument: str, name: str) -> LackingError:
    return LackingError(
        f"The instrument {instrument!r} is constant in the rows that are used, so it cannot move "
        f"{name!r}. Check the column and the rows kept."
    )


def _check_varies_in_groups(sample: Sample, index: int, name: str) -> None:
    for level, group in sample.groups.items():
        if np.ptp(group.columns[index]) > 0:
            continue
        value = group.columns[index][0]
        shares = [mean(each.columns[index] != value, each.mass) for each in sample.groups.values()]
        if share_matters(float(max(shares)), group_sizes(sample)):
            raise LackingError(
                f"The instrument {sample.graph.variables[index].name!r} is constant in "
                f"{sample.treatment.describe(level)}, so what it does to {name!r} cannot be held "
                "fixed while the treatment changes. If it is a product with the treatment, write "
                "it as one, as in 'z * a'."
            )


def _determines(sample: Sample, model_matrix: ModelMatrix, of: ModelMatrix) -> bool:
    """Return whether one model matrix spans every column of another."""
    return not new_directions(of.matrix(sample.everyone.columns), model_matrix, sample).any()


def _has_first_stage(sample: Sample, stage: FirstStage) -> bool:
    """Return whether the instruments predict anything of the variable, beyond rounding error."""
    response, instruments = stage.net(sample)
    root = np.sqrt(sample.everyone.mass)
    predicted = np.linalg.qr(instruments * root[:, None])[0].T @ (response * root)
    return bool(np.linalg.norm(predicted) > SPANNED * np.linalg.norm(response * root))


def check_first_stage(sample: Sample, stage: FirstStage) -> None:
    """Refuse a first stage in which the instruments explain nothing, or leave nothing."""
    variables = sample.graph.variables
    name = variables[stage.of.index].name
    held = "the covariates and the fixed effects"
    if stage.of.index != sample.treatment.index:
        held = f"its parents, {held}"
    remedy = "Leave out what determines it, or use another."
    if sample.graph.moderators:
        held = f"{listing(variables[i].name for i in sample.graph.moderators)}, {held}"
        remedy = "Subgroups must leave the instrument free to vary. Use another column."

    for i in stage.of.instruments:
        if _determines(sample, stage.included, spelt_out([i], variables)):
            raise MediationError(
                f"The instrument {variables[i].name!r} has no first stage for {name!r}: it does "
                f"not vary once {held} are held. {remedy}"
            )
    if _determines(sample, stage.regressors, ModelMatrix(stage.responses.blocks[:1])):
        raise MediationError(
            f"{name!r} is determined by {stage.of.text!r} with {held}, so its first stage leaves "
            "no residual, and there is no confounding to correct. Leave it out of instruments=."
        )
    if not _has_first_stage(sample, stage):
        raise MediationError(
            f"The instrument {stage.of.text!r} has no first stage for {name!r}: it predicts "
            f"nothing of it once {held} are held. Use another."
        )


def check_equations(sample: Sample, stages: Sequence[FirstStage]) -> None:
    """Refuse an equation whose control functions its other terms span: the rank condition."""
    graph = sample.graph
    names = [*(variable.name for variable in graph.mediators), graph.outcome.name]
    for name, model_matrix in zip(names, equations_of(graph), strict=True):
        indices = control_functions_in(model_matrix)
        if not indices:
            continue
        residuals = np.column_stack([sample.everyone.columns[i] for i in indices])
        if not new_directions(residuals, structural_terms(sample, model_matrix), sample).all():
            own = [each.of for each in stages if each.control_functions[0] in indices]
            raise MediationError(
                f"The effects of {listing(graph.variables[each.index].name for each in own)} on "
                f"{name!r} are not identified: too few of the instruments are left out of its "
                "equation. Give each an instrument of its own. Only the treatment and one mediator "
                "may share theirs, and then just one."
            )


def check_subgroups(sample: Sample, stages: Sequence[FirstStage]) -> None:
    """Refuse a subgroup in which the instruments have no first stage."""
    for stage in stages:
        for where, own in stage.by_subgroup(sample):
            if not _has_first_stage(sample, own):
                raise MediationError(
                    f"Where {where}, the instrument {stage.of.text!r} has no first stage for "
                    f"{sample.graph.variables[stage.of.index].name!r}. Merge that subgroup with "
                    "another, or leave it out by making its value missing."
                )
