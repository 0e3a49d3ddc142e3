"""Whether the model gives back what was observed.

The rows are given new values from the fitted laws, at their own treatment and covariates. The new
values should be distributed as the real ones are. What a law misses in one group and not in the
other goes straight into the effects.
"""

from collections.abc import Iterator

import numpy as np

from stmediation.arrays import GOLDEN, Array, Columns, mean, take, thin
from stmediation.data.treatment import Level, as_written
from stmediation.diagnostics.balance import gaps, target
from stmediation.effects.estimator import Fit
from stmediation.effects.statistics import Statistics
from stmediation.errors import MediationError
from stmediation.transport.ties import irrational
from stmediation.warning.kinds import OutcomeModelWarning
from stmediation.warning.thresholds import MATTERS, is_known_to_be_wrong

CLEAR = 2.5  # errors of a check, which are too large, since the law is not refitted for them
_MOST_ROWS, _FEWEST_DRAWN = 50_000, 10_000  # of a group, and the outcomes drawn for them
_RESAMPLES = 30  # which give an error to within an eighth


def redrawn_mediators(fit: Fit) -> Columns:
    """The sample's rows, with mediators drawn from the laws of their own treatment.

    Their ranks are spread evenly along the treatment, which leaves less noise than random ones.
    """
    sample = fit.sample
    columns = list(sample.everyone.by_row())  # its own list, since the mediators are replaced
    place = np.argsort(columns[sample.treatment.index], kind="stable").argsort() + 0.5
    for node in fit.model.mediators.nodes:
        ranks, values = place * irrational(node.index) % 1, np.empty(sample.nobs)
        for level, rows in sample.rows.items():
            values[rows] = node.quantile(level, ranks[rows], take(columns, rows))
        sample.graph.assign(columns, node.index, values)
    return columns


def _versions(fit: Fit) -> Iterator[tuple[int, tuple[Array, Array, Array, Array]]]:
    """For each mediator: its real values and their weights, then the model's and theirs."""
    sample, rows = fit.sample, fit.sample.everyone
    if not sample.sharing.together:  # then reweighting shows where the moved units should land
        for level, moved in fit.groups.items():
            transported = moved.under(sample.pair.other(level))
            for node in sample.graph.nodes:
                yield node, (*target(fit, level, node), transported[node], moved.weights)
        return
    redrawn, treatment = redrawn_mediators(fit), rows.columns[sample.treatment.index][rows.cell]
    high = treatment > mean(treatment, rows.weights)
    for node in sample.graph.nodes:
        for weights in (rows.weights * high, rows.weights * ~high):
            yield node, (rows.columns[node][rows.cell], weights, redrawn[node], weights)


def most_missed_mediator(fit: Fit) -> tuple[str, str]:
    """The mediator with the share that the model is furthest from, and both figures in words."""
    found = []
    for node, versions in _versions(fit):
        variable = fit.sample.graph.variables[node]
        values, (real, modelled) = gaps(*versions, labels=variable.kind == "nominal")
        k = np.abs(real - modelled).argmax()
        value = f"{values[k]:.3g}"
        if variable.levels:
            value = as_written(variable.levels[int(values[k])])
        event = f"{variable.name} {'=' if variable.kind == 'nominal' else '<='} {value}"
        text = f"{real[k]:.1%} have {event} in the data, and {modelled[k]:.1%} in the model"
        found.append((abs(real[k] - modelled[k]), variable.name, text))
    return max(found)[1:]


def _statistics(fit: Fit, statistics: Statistics, level: Level) -> Array:
    """Those of one group's outcomes: (sample and resamples, observed and modelled, statistics)."""
    group, rng = fit.sample.groups[level], np.random.default_rng(0)
    rows = thin(len(group.y), _MOST_ROWS)
    copies = -(-_FEWEST_DRAWN // len(rows))
    ranks = (np.arange(len(rows) * copies) + 0.5) * GOLDEN % 1
    columns = take(group.columns, group.cell[rows].repeat(copies))
    modelled = fit.model.outcome.quantile(level, ranks, columns)
    observed = group.y[rows] + fit.sample.graph.outcome.low

    cluster = np.arange(len(rows)) if group.clusters is None else group.clusters[rows]
    factors = [rng.exponential(size=cluster.max() + 1)[cluster] for _ in range(_RESAMPLES)]
    resamples = [group.weights[rows] * factor for factor in (1.0, *factors)]
    return np.array(
        [[statistics(observed, w), statistics(modelled, w.repeat(copies))] for w in resamples]
    )


def outcome_warnings(fit: Fit, statistics: Statistics) -> Iterator[OutcomeModelWarning]:
    """The warning of the statistic that the outcome's law misses most, if that matters."""
    sample, law = fit.sample, fit.model.outcome.equation.law
    if law.variable.pair:  # its mean is its whole law
        return
    found = {level: _statistics(fit, statistics, level) for level in sample.groups}
    control, *treated = found
    # With one group there is no gap, and its own statistics are checked.
    for level in treated or [control]:
        sides = [found[level], found[control]] if treated else [found[level]]
        observed, modelled = sides[0][0] - sum(side[0] for side in sides[1:])
        error = np.sqrt(sum(side[1:, 0].var(axis=0) for side in sides))
        noise = np.sqrt(sum((side[1:, 1] - side[1:, 0]).var(axis=0) for side in sides))
        rounding = 1e-6 * np.abs(sides[0][0, 0]) + 1e-300
        allowed = np.max([MATTERS * error, CLEAR * noise, rounding], axis=0)
        excess = np.abs(modelled - observed) / allowed
        excess[statistics.are(mean)] = 0  # which is the outcome model's
        if excess.max() > 1:
            k = int(excess.argmax())
            what = f"gap for {sample.treatment.name} = {as_written(level)} in " if treated else ""
            problem = (
                f"The law of {sample.graph.outcome.name!r} does not reproduce the data: the {what}"
                f"{statistics.names[k]} is {observed[k]:.3g}, and {modelled[k]:.3g} in the model."
            )
            remedy = "Use outcome='auto', with no line for the outcome in the DAG."
            if law.curved:
                remedy = "Ask for other statistics, or transform the outcome."
                miss, size = modelled[k] - observed[k], max(abs(modelled[k]), abs(observed[k]))
                is_default = fit.options.outcome == "auto" and not fit.options.slopes
                if is_default and is_known_to_be_wrong(miss, noise[k], error[k], size):
                    raise MediationError(f"{problem} {remedy} Or name a model with outcome=.")
            yield OutcomeModelWarning(
                f"{problem} Its effects may be off by as much.",
                remedy,
                variables=[sample.graph.outcome.name],
                effect=str(statistics.names[k]),
                estimate=float(modelled[k]),
                corrected=float(observed[k]),
                std_err=float(error[k]),
            )
            return
