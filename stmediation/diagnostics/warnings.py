"""The diagnostics that are grave enough for every fit to warn of."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.design import Design
from stmediation.diagnostics.balance import distance
from stmediation.diagnostics.dag import dag_table
from stmediation.diagnostics.remedies import overlap_warnings
from stmediation.report.tables.cells import scaled_to
from stmediation.results.analysis import Analysis

_MISSED_SHARES = 0.05
# A check must pass this many of its own standard errors. The transport's are too large, since
# they ignore that it is fitted to the rows that check it.
_CLEAR = {"outcome": 3.0, "transport": 2.5}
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
    number = scaled_to([estimate, estimate + change])
    return (
        f"would move {label} from {number(estimate)} to about {number(estimate + change)}, which "
        f"is {abs(change) / error:.1f} standard errors"
    )


def _outcome_model(analysis: Analysis, table: pd.DataFrame) -> Iterator[str]:
    if not (moves := _worst(table, "outcome")):
        return
    remedy = "Use outcome='auto'."
    if analysis.study.spec.dag.outcome_terms:
        remedy = "Give the outcome's line more terms, or remove it and use outcome='auto'."
    elif analysis.settings.outcome_name == "auto":
        remedy = "Write the outcome's terms in the DAG, and check with compare('doubly_robust')."
    yield f"The outcome model is poor where the moved units land. Correcting it {moves}. {remedy}"


def _with_edges(analysis: Analysis, edges: list[tuple[int, int]]) -> Array:
    """The estimates with these edges added to the DAG, and the outcome models as they are."""
    sample, designs = analysis.sample, list(analysis.study.node_designs)
    parents = [list(own) for own in sample.parents]
    for parent, child in edges:
        parents[child].append(parent)
        designs[child] = designs[child].plus(Design.of([parent], sample.variables).blocks)
    sample = replace(sample, parents=tuple(tuple(sorted(own)) for own in parents))
    transport = analysis.settings.choice.prepare(sample, designs)
    return replace(analysis.estimator, transport=transport)(sample.full).values


def _transport(analysis: Analysis, table: pd.DataFrame) -> Iterator[str]:
    """Missing edges are looked for when they could matter. Under "paths" they always do."""
    settings, names = analysis.settings, [variable.name for variable in analysis.sample.mediators]
    suspect = (table.transport.abs() > _WORTH_A_REFIT * table.std_err).any()
    if not settings.choice.joint and (suspect or settings.attribution == "paths"):
        dag = dag_table(analysis)
        dag = dag[dag.flagged]
        edges = [
            (names.index(a), names.index(b))
            for a, b in zip(dag["first"], dag["second"], strict=True)
        ]
        if edges:
            changes = (_with_edges(analysis, edges) - analysis.point)[:-1]
            # A mediator's row is measured against the standard error of their sum.
            errors = np.append(table.std_err, [table.std_err["indirect"]] * len(names))
            sizes = np.abs(changes) / np.where(errors > 0, errors, np.inf)
            k = int((sizes[:3] if sizes[:3].max() > 1 else sizes).argmax())
            if sizes[k] > 1:
                added = {child: [p for p, c in edges if c == child] for _, child in edges}
                lines = [
                    analysis.study.spec.line_with_edges(p, c) for c, p in sorted(added.items())
                ]
                change = _moves(analysis.labels[k], analysis.point[k], changes[k], errors[k])
                yield (
                    "The DAG leaves out a dependence that matters. Writing "
                    f"{'; '.join(lines)!r} in it {change}."
                )
                return
    if moves := _worst(table, "transport"):
        default = all(method.name in ("auto", "coupling") for method in settings.choice.methods)
        remedy = "Use transport='auto'."
        if default:
            remedy = (
                "Add edges to the DAG, or transform a skewed mediator; see result.diagnostics()."
            )
        yield (
            f"The moved units do not have the other group's mediators. Correcting that {moves}. "
            + remedy
        )


def _joint_labels(analysis: Analysis) -> Iterator[str]:
    """Joint transport gives identical rows one label, which on coarse data misses the shares."""
    for move in analysis.moves if analysis.settings.choice.joint else ():
        target = analysis.sample.groups[1 - move.source]
        for j, variable in enumerate(analysis.sample.mediators):
            if variable.levels:
                moved = move.journey.moved[j], move.units.weight
                missed = distance(*moved, target.columns[j], target.full.weight, labels=True)
                if missed > _MISSED_SHARES:
                    yield (
                        f"Joint transport misses the target's shares of {variable.name!r} by "
                        f"{missed:.0%}, because identical rows share a destination. Use "
                        "transport='auto', which splits ties."
                    )


def doubts(analysis: Analysis, misfit: pd.DataFrame) -> list[str]:
    return [
        *overlap_warnings(analysis),
        *_outcome_model(analysis, misfit),
        *_transport(analysis, misfit),
        *_joint_labels(analysis),
    ]
