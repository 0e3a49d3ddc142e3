"""The diagnostics that are grave enough for every fit to warn of."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from stmediation.data.design import Design
from stmediation.data.sample import Level
from stmediation.diagnostics.balance import distances
from stmediation.diagnostics.dag import dag_table
from stmediation.diagnostics.doses import dose_warnings
from stmediation.diagnostics.misfit import misfit_table
from stmediation.diagnostics.remedies import overlap_warnings
from stmediation.effects.estimands import MAIN, Values, mediator_labels
from stmediation.effects.estimator import Fit
from stmediation.errors import listing
from stmediation.formula.specification import Specification
from stmediation.transport.options import method_for, prepare_transport

_OPENING = 14  # letters, which tell the kinds of warning apart
_MISSED_SHARES = 0.05
# A check must pass this many of its own standard errors. The transport's are too large, since
# they ignore that it is fitted to the rows that check it.
_CLEAR = {"outcome": 3.0, "transport": 2.5}
_MOST_REFITTED = 50_000  # distinct rows
_WORTH_A_REFIT = 0.5  # of an effect's standard errors


def _worst(table: pd.DataFrame, kind: str) -> str | None:
    """What the check of this kind says of the effect that it moves most, if that matters."""
    size = table[kind].abs()
    # Where an effect has no sampling error, rounding error must not pass for a fault.
    floor = np.maximum(table.std_err, 1e-6 * table.estimate.abs().max())
    # A check far noisier than the effect rests on a few rows, and its tails are long.
    noise = table[f"{kind}_std_err"]
    matters = (size > floor) & (
        size > (_CLEAR[kind] + np.log((noise / floor).clip(lower=1))) * noise
    )
    if not matters.any():
        return None
    label = (size / floor)[matters].idxmax()
    return _moves(str(label), table.estimate[label], table[kind][label], floor[label])


def _moves(label: str, estimate: float, change: float, error: float) -> str:
    return (
        f"would move {label} from {estimate:.3g} to about {estimate + change:.3g}, which "
        f"is {abs(change) / error:.1f} standard errors"
    )


def _outcome_model(fit: Fit, table: pd.DataFrame) -> Iterator[str]:
    if not (moves := _worst(table, "outcome")):
        return
    remedy = "Use outcome='auto'."
    if fit.sample.outcome.has_line:
        remedy = "Give the outcome's line more terms, or remove it and use outcome='auto'."
    elif fit.options.outcome == "auto":
        remedy = "Write the outcome's terms in the DAG, and check with compare('doubly_robust')."
    yield f"The outcome model is poor where the moved units land. Correcting it {moves}. {remedy}"


def _with_edges(fit: Fit, edges: list[tuple[int, int]]) -> Values:
    """The estimates with these edges added to the DAG, and the outcome models as they are."""
    sample, designs = fit.sample, list(fit.sample.designs)
    parents = [list(own) for own in sample.parents]
    for parent, child in edges:
        parents[child].append(parent)
        designs[child] = sample.completed(
            designs[child].plus(Design.of([parent], sample.variables).blocks)
        )
    sample = replace(
        sample, parents=tuple(map(tuple, map(sorted, parents))), designs=tuple(designs)
    )
    transport = prepare_transport(fit.options.transport, sample)
    return replace(fit.estimator, transport=transport)(sample.weights).values


def _flagged(fit: Fit, spec: Specification) -> tuple[list[tuple[int, int]], str]:
    """The edges that the DAG's tests miss, and the lines that would add them."""
    dag, names = (
        dag_table(fit.sample, spec).query("flagged"),
        [v.name for v in fit.sample.mediators],
    )
    edges = [(names.index(a), names.index(b)) for a, b in dag[["first", "second"]].to_numpy()]
    added = {child: [p for p, c in edges if c == child] for _, child in edges}
    return edges, "; ".join(spec.line_with_edges(p, c) for c, p in sorted(added.items()))


def _missing_edges(fit: Fit, spec: Specification, errors: pd.Series) -> str | None:
    """What adding the edges that the DAG's tests flag would do, if that matters."""
    edges, lines = _flagged(fit, spec)
    if not edges:
        return None
    point, other = fit.estimate.values, _with_edges(fit, edges)
    # A mediator's row is measured against the standard error of their sum.
    for labels in (MAIN, mediator_labels(fit.sample)):
        error = {label: errors.get(label, errors["indirect"]) or np.inf for label in labels}
        size, label = max((abs(other[k] - point[k]) / error[k], k) for k in labels)
        if size > 1:
            change = _moves(label, point[label], other[label] - point[label], error[label])
            return (
                f"The DAG leaves out a dependence that matters. Writing {lines!r} in it {change}."
            )
    return None


def _transport(fit: Fit, spec: Specification, table: pd.DataFrame) -> Iterator[str]:
    """Missing edges are looked for when they could matter. Under "paths" they always do."""
    suspect = not (table.transport.abs() <= _WORTH_A_REFIT * table.std_err).all()
    # A refit would double the time of a large sample, where the check itself is precise.
    large = len(fit.sample.everyone.counts) > _MOST_REFITTED and not fit.sample.shared
    looking = not fit.options.joint and (
        (suspect and not large) or fit.options.attribution == "paths"
    )
    if looking and (warning := _missing_edges(fit, spec, table.std_err)):
        yield warning
    elif moves := _worst(table, "transport"):
        methods = (
            method_for(fit.options.transport, fit.sample, j) for j in range(len(fit.sample.parents))
        )
        default = all(method.name in ("auto", "coupling") for method in methods)
        remedy = "Use transport='auto'."
        if default:
            remedy = (
                "Add edges to the DAG, or transform a skewed mediator; see result.diagnostics()."
            )
        if default and large and (lines := _flagged(fit, spec)[1]):
            remedy = f"The DAG leaves out a dependence: write {lines!r} in it."
        yield (
            f"The moved units do not have the other group's mediators. Correcting that {moves}. "
            + remedy
        )


def _joint_labels(fit: Fit) -> Iterator[str]:
    """Joint transport gives identical rows one label, which on coarse data misses the shares."""
    for j, variable in enumerate(fit.sample.mediators):
        if fit.options.joint and variable.levels:
            missed = max(distances(fit, level, j)[1] for level in fit.population)
            if missed > _MISSED_SHARES:
                yield (
                    f"Joint transport misses the target's shares of {variable.name!r} by "
                    f"{missed:.0%}, because identical rows share a destination. Use "
                    "transport='auto', which splits ties."
                )


def _of_one_pair(fit: Fit, spec: Specification) -> list[str]:
    misfit = misfit_table(fit)
    return [
        *(dose_warnings if fit.sample.continuous else overlap_warnings)(fit),
        *_outcome_model(fit, misfit),
        *_transport(fit, spec, misfit),
        *_joint_labels(fit),
    ]


def warnings_of(fit: Fit, spec: Specification) -> list[str]:
    """With several treated levels, each kind of warning is given once."""
    kinds: dict[str, list[tuple[Level, str]]] = {}
    for view in fit.views.values():
        for text in _of_one_pair(view, spec):
            kinds.setdefault(text[:_OPENING], []).append((view.sample.treated, text))
    return [
        text + f" This is for {fit.sample.treatment} = {level}{_also(others)}." * fit.sample.several
        for (level, text), *others in kinds.values()
    ]


def _also(others: list[tuple[Level, str]]) -> str:
    return f", and much the same holds for {listing(k for k, _ in others)}" * bool(others)
