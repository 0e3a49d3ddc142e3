"""The diagnostics that are grave enough for every fit to warn of, or to refuse a default for."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd

from stmediation.data import sharing
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level, as_written, listed_levels
from stmediation.diagnostics.adoption import extrapolation_warnings
from stmediation.diagnostics.balance import distances
from stmediation.diagnostics.dag import dag_table
from stmediation.diagnostics.doses import dose_warnings
from stmediation.diagnostics.misfit import misfit_table
from stmediation.diagnostics.remedies import overlap_warnings
from stmediation.diagnostics.reproduction import CLEAR, most_missed_mediator
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import INDIRECT, MAIN, Values, mediator_keys
from stmediation.errors import MediationError
from stmediation.formula.specification import Specification
from stmediation.identification.checks import group_sizes
from stmediation.transport import Auto, Coupling, Kernel, QuantReg
from stmediation.transport.options import asked_for
from stmediation.warning.kinds import MediationWarning, OutcomeModelWarning, TransportWarning
from stmediation.warning.thresholds import MATTERS, is_known_to_be_wrong, share_matters

_MISSED_SHARES = 0.05  # of the units, given the wrong label: less may be the noise of the shares
_MOST_REFITTED = 50_000  # distinct rows, beyond which a refit takes seconds
_CLEAR_OUTCOME = 3  # errors of its check, which is a weighted sum of residuals with long tails
_WRITE_TERMS = "Write the outcome's terms in the DAG, with curves such as bs(x, df=4)."


@dataclass(frozen=True)
class _Move:
    """What correcting a fault would do to an effect."""

    effect: str
    estimate: float
    corrected: float
    std_err: float

    def __str__(self) -> str:
        errors = abs(self.corrected - self.estimate) / self.std_err
        return (
            f"would move {self.effect} from {self.estimate:.3g} to about {self.corrected:.3g}, "
            f"which is {errors:.1f} standard errors"
        )


def _worst(table: pd.DataFrame, kind: str, clear: float) -> _Move | None:
    """What the check of this kind says of the effect that it moves most.

    The move must matter, and be `clear` of so many of its own standard errors.
    """
    size = table[kind].abs()
    # Where an effect has no sampling error, rounding error must not pass for a fault.
    floor = np.maximum(table.std_err, 1e-6 * table.estimate.abs().max())
    # A check far noisier than the effect rests on a few rows, and its tails are long.
    noise = table[f"{kind}_std_err"]
    matters = (size > MATTERS * floor) & (
        size > (clear + np.log((noise / floor).clip(lower=1))) * noise
    )
    if not matters.any():
        return None
    label = (size / floor)[matters].idxmax()
    estimate = float(table.estimate[label])
    return _Move(str(label), estimate, estimate + float(table[kind][label]), float(floor[label]))


def _condemned(table: pd.DataFrame, kind: str) -> _Move | None:
    """The first effect that the check of this kind shows to be wrong, if there is one."""
    size = table.estimate.abs().max()
    for label, row in table.iterrows():
        if is_known_to_be_wrong(row[kind], row[f"{kind}_std_err"], row.std_err, size):
            return _Move(str(label), row.estimate, row.estimate + row[kind], row.std_err)
    return None


def _outcome_model(fit: Fit, table: pd.DataFrame) -> Iterator[MediationWarning]:
    if not (move := _worst(table, "outcome", _CLEAR_OUTCOME)):
        return
    outcome = fit.sample.graph.outcome
    is_default = fit.options.outcome == "auto" and not (outcome.has_line or fit.options.slopes)
    if is_default and (wrong := _condemned(table, "outcome")):
        raise MediationError(
            f"The default model of {outcome.name!r} misses the data where the moved units land. "
            f"Correcting it {wrong}. {_WRITE_TERMS} Or name a model with outcome=."
        )
    remedy = "Use outcome='auto'."
    if outcome.has_line:
        remedy = "Give the outcome's line more terms."
    elif outcome.exposure is not None or fit.options.outcome == "auto":
        remedy = _WRITE_TERMS
    problem = (
        f"The outcome model is poor where the moved units land. Correcting it for {outcome.name!r} "
        f"{move}."
    )
    yield OutcomeModelWarning(problem, remedy, variables=[outcome.name], **asdict(move))


def _with_edges(fit: Fit, edges: list[tuple[int, int]]) -> Values:
    """The estimates with these edges added to the DAG, and the outcome models as they are."""
    sample, designs = fit.sample, list(fit.sample.graph.designs)
    parents = [list(own) for own in sample.graph.parents]
    for parent, child in edges:
        parents[child].append(parent)
        designs[child] = sharing.completed(
            sample, designs[child].plus(Design.of([parent], sample.graph.variables).blocks)
        )
    ordered = tuple(tuple(sorted(own)) for own in parents)
    sample = replace(sample, graph=replace(sample.graph, parents=ordered, designs=tuple(designs)))
    return fit.estimator.with_transport(fit.options.transport, sample)(sample.weights).values


def _flagged(fit: Fit, spec: Specification) -> tuple[list[tuple[int, int]], str]:
    """The edges (parent, child) that the DAG's tests call for, and the lines that add them."""
    flagged = dag_table(fit.sample, spec).query("flagged")
    node = {variable.name: j for j, variable in enumerate(fit.sample.graph.mediators)}
    edges = [(node[first], node[second]) for first, second in flagged[["first", "second"]].values]
    new_parents: dict[int, list[int]] = {}
    for parent, child in edges:
        new_parents.setdefault(child, []).append(parent)
    lines = [spec.line_with_edges(new_parents[child], child) for child in sorted(new_parents)]
    return edges, "; ".join(lines)


def _missing_edges(fit: Fit, spec: Specification, errors: pd.Series) -> TransportWarning | None:
    """What adding the edges that the DAG's tests flag would do, if that matters."""
    edges, lines = _flagged(fit, spec)
    if not edges:
        return None
    point, other = fit.estimate.values, _with_edges(fit, edges)
    # A mediator's row is measured against the standard error of their sum.
    of_main = dict(zip(MAIN, errors, strict=True))
    for keys in (MAIN, mediator_keys(fit.sample.graph)):
        error = {key: of_main.get(key, of_main[INDIRECT]) or np.inf for key in keys}
        size = {key: abs(other[key] - point[key]) / error[key] for key in keys}
        key = max(size, key=size.__getitem__)
        if size[key] > MATTERS:
            move = _Move(str(key), float(point[key]), float(other[key]), float(error[key]))
            return TransportWarning(
                "The DAG leaves out a dependence that matters.",
                f"Writing {lines!r} in it {move}.",
                variables=[fit.sample.graph.variables[j].name for edge in edges for j in edge],
                **asdict(move),
            )
    return None


def _other(sample: Sample, name: str) -> str:
    """The argument that gives this mediator the most flexible method that can serve it."""
    node = [variable.name for variable in sample.graph.mediators].index(name)
    methods = (asked_for(each, sample, node) for each in (Kernel(), QuantReg(), Coupling()))
    method = next(each for each in methods if not isinstance(each, Auto))
    return f"transport={{{sample.graph.variables[node].names[0]!r}: {method.name!r}}}"


def _transport(fit: Fit, spec: Specification, table: pd.DataFrame) -> Iterator[MediationWarning]:
    """Missing edges are looked for when they could matter. Under "paths" they always do."""
    suspect = (table.transport.abs() > MATTERS * table.std_err).any()
    # A refit would double the time of a large sample, where the check itself is precise.
    large = len(fit.sample.everyone.counts) > _MOST_REFITTED and not fit.sample.sharing.together
    looking = not fit.options.joint and (
        (suspect and not large) or fit.options.attribution == "paths"
    )
    if looking and (warning := _missing_edges(fit, spec, table.std_err)):
        yield warning
    elif move := _worst(table, "transport", CLEAR):
        sample, option = fit.sample, fit.options.transport
        name, shares = most_missed_mediator(fit)
        if not all(isinstance(asked_for(option, sample, j), Auto) for j in sample.graph.nodes):
            remedy = "Use transport='auto'."
        elif large and (lines := _flagged(fit, spec)[1]):
            remedy = f"The DAG leaves out a dependence: write {lines!r} in it."
        elif fit.options.slopes == "shared":
            remedy = "Leave out slopes='shared'."
        elif any(design.written for design in sample.graph.designs):
            remedy = "Write the mediators' lines with their parents alone, or with more terms."
        else:
            remedy = f"Give {name!r} more parents, or name a method, as in {_other(sample, name)}."
            if wrong := _condemned(table, "transport"):
                raise MediationError(
                    f"The default transport cannot give the moved units the other level's "
                    f"mediators: {shares}. Correcting that {wrong}. {remedy}"
                )
        problem = (
            f"The moved units do not have the other level's mediators: {shares}. Correcting that "
            f"{move}."
        )
        yield TransportWarning(problem, remedy, variables=[name], **asdict(move))


def _joint_labels(fit: Fit) -> Iterator[MediationWarning]:
    """Joint transport gives identical rows one label, which on coarse data misses the shares."""
    for j, variable in enumerate(fit.sample.graph.mediators):
        if fit.options.joint and variable.levels:
            missed = max(distances(fit, level, j)[1] for level in fit.groups)
            if missed > _MISSED_SHARES:
                yield TransportWarning(
                    f"Joint transport misses the target's shares of {variable.name!r} by "
                    f"{missed:.0%}, because identical rows share a destination.",
                    "Use transport='auto', which splits ties.",
                    variables=[variable.name],
                    minor=not share_matters(missed, group_sizes(fit.sample)),
                    share=float(missed),
                )


def _of_one_pair(fit: Fit, spec: Specification) -> dict[str, Iterator[MediationWarning]]:
    """The warnings of each kind."""
    misfits = {name: (event, misfit_table(event)) for name, event in fit.events.items()}

    def of_first_event(
        check: Callable[[Fit, pd.DataFrame], Iterator[MediationWarning]],
    ) -> Iterator[MediationWarning]:
        for name, (event, misfit) in misfits.items():
            for found in check(event, misfit):
                yield found if name is None else found._with(f"This is for the event {name}.")
                return

    return {
        "overlap": overlap_warnings(fit) if fit.sample.both_observed else dose_warnings(fit),
        "outcome": of_first_event(_outcome_model),
        "labels": _joint_labels(fit),  # before the transport's check, since it names the cause
        "transport": of_first_event(lambda event, misfit: _transport(event, spec, misfit)),
    }


def warnings_of(fit: Fit, spec: Specification) -> list[MediationWarning]:
    """The fit's findings. A kind is told for one treated level, and names any others."""
    if fit.sample.sharing.imputed:  # the checks below set one group against the other
        return list(extrapolation_warnings(fit))
    by_kind: dict[str, dict[Level | None, list[MediationWarning]]] = {}
    for arm, view in fit.views.items():
        for kind, check in _of_one_pair(view, spec).items():
            if found := list(check):
                by_kind.setdefault(kind, {})[arm] = found

    warnings = []
    for by_arm in by_kind.values():
        arm, *others = sorted(by_arm, key=lambda arm: by_arm[arm][0]._minor)  # grave ones first
        if arm is None:
            warnings += by_arm[arm]
            continue
        also = f", and much the same holds for {listed_levels(others)}" if others else ""
        where = f"This is for {fit.sample.treatment.name} = {as_written(arm)}{also}."
        warnings += [each._with(where) for each in by_arm[arm]]
    return warnings
