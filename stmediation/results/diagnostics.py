"""All the diagnostics of a fit, and their summary."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from stmediation.checks.dag import LEVEL, dag_table
from stmediation.checks.misfit import balance_table, goodness_of_fit_table, misfit_table
from stmediation.checks.observed_outcome import observed_outcome_table
from stmediation.checks.overlap import RARE, SCARCE, SCARCE_COVARIATES, dose_table, overlap_table
from stmediation.data.treatment import as_written
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import MAIN, TOTAL, labels
from stmediation.estimands.unit_tables import table_by_arm
from stmediation.formula.specification import Specification
from stmediation.report.notes import raw_gap
from stmediation.report.tables import (
    Printable,
    Report,
    SummaryTable,
    count,
    fixed,
    pvalue,
    scaled_to,
)

_OVERLAP_ROWS = {
    "propensity_min": "Probability of treatment, least",
    "propensity_max": "Probability of treatment, greatest",
    "own_probability_min": "Probability of own group at counterfactuals, least",
    "distance_own": "Distance to nearest different row: own rows, mean",
    "distance_moved": "Distance to nearest own row: counterfactuals, mean",
    "distance_moved_max": "Distance to nearest own row: counterfactuals, max",
    "eta": "Share of counterfactuals outside the support (eta)",
    "scarce": f"Share where own rows are {SCARCE} times as scarce",
    "covariates_eta": "Share with covariates outside the other group's",
    "covariates_scarce": f"Share where its covariates are {SCARCE_COVARIATES} times as scarce",
    "mixtures_eta": "Share outside the support when some mediators have moved",
    "rare_dose": f"Share given a dose in the outer {RARE:.0%} for their covariates",
}
_PAIRS_SHOWN = 10  # the strongest, and any others that are flagged


@dataclass(repr=False, eq=False)
class Diagnostics(Printable):
    """Checks of a fit, from :meth:`MediationResult.diagnostics`.

    Attributes
    ----------
    overlap : DataFrame
        By group: the range of the propensity and, if the group moves, how far its
        counterfactuals are from its rows, with the share ``eta`` outside its support.
    balance : DataFrame
        By mediator: the distance to the target group ``before`` and ``after`` transport.
    dag : DataFrame
        A test for each pair of mediators with no edge, the strongest first. ``flagged`` marks
        those that depend on each other, and ``line`` would add the edge.
    outcomes : DataFrame
        By group: the outcome model's fit to its own rows; a learner's is cross-fitted.
    misfit : DataFrame
        By effect: what correcting the ``outcome`` models where the moved units land would add to
        it, and what correcting the ``transport`` would, with approximate standard errors.
    observed_outcome : DataFrame
        The paper's check, by effect: the ``estimate``, its value with each unit's ``observed``
        outcome in place of its fitted one, and their ``difference``. It has only the effects
        that involve a world in which some units were observed.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
    >>> result = model.fit(n_boot=0)
    >>> result.diagnostics().outcomes["nobs"].to_dict()
    {0: 250, 1: 250}
    """

    overlap: pd.DataFrame
    balance: pd.DataFrame
    dag: pd.DataFrame
    outcomes: pd.DataFrame
    misfit: pd.DataFrame
    observed_outcome: pd.DataFrame
    _notes: list[str]

    def summary(self) -> Report:
        """The checks in tables, with notes on what they found.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> result.diagnostics().summary().tables[0].title
        'Overlap'
        """
        overlap = [
            [_OVERLAP_ROWS[str(key)], *map(fixed, self.overlap[key])] for key in self.overlap
        ]
        balance = [
            [_name(name), m, fixed(a), fixed(b)] for name, m, a, b in self.balance.itertuples()
        ]
        number = scaled_to(self.outcomes.rmse)
        fits = [
            [_name(g), count(n), number(e), fixed(r)] for g, n, e, r in self.outcomes.itertuples()
        ]
        effect = scaled_to(self.misfit.estimate)
        tables = [
            SummaryTable(["", *map(_name, self.overlap.index)], overlap, title="Overlap"),
            SummaryTable(
                ["", "metric", "before", "after"], balance, title="Distance to the target group"
            ),
            SummaryTable(["", "rows", "RMSE", "R-squared"], fits, title="Outcome models"),
            SummaryTable(
                ["", "coef", "std err", "outcome", "std err", "transport", "std err"],
                [[label, *map(effect, row)] for label, *row in self.misfit.itertuples()],
                title="What correcting each model would add to the effects",
            ),
            SummaryTable(
                ["", "coef", "observed", "difference"],
                [[label, *map(effect, row)] for label, *row in self.observed_outcome.itertuples()],
                title="With observed outcomes in place of fitted ones",
            ),
        ]
        if len(self.dag):
            shown = self.dag.head(max(_PAIRS_SHOWN, self.dag.flagged.sum()))
            rows = [
                [f"{first}, {second}", fixed(x), count(df), pvalue(p), pvalue(holm)]
                for first, second, x, df, p, holm in shown.iloc[:, :6].itertuples(index=False)
            ]
            title = f"Dependence given parents: {len(shown)} of {len(self.dag)} pairs with no edge"
            tables.append(SummaryTable(["", "chi2", "df", "p-value", "Holm"], rows, title=title))
        return Report([table for table in tables if len(table) > 1], self._notes)


def _name(key: object) -> str:
    return ": ".join(map(as_written, key)) if isinstance(key, tuple) else as_written(key)


def diagnose(fit: Fit, spec: Specification, warnings: Sequence[str]) -> Diagnostics:
    """Run every check of a fit. Its `warnings` are the first notes."""
    if fit.sample.both_observed:
        overlap = table_by_arm(fit, overlap_table)
    else:
        overlap = pd.concat(map(dose_table, fit.views.values()))
    misfit = pd.concat(
        misfit_table(event).set_axis(labels(key.in_block((arm, name)) for key in MAIN))
        for arm, view in fit.views.items()
        for name, event in view.events.items()
    )
    by_event = {name: goodness_of_fit_table(event) for name, event in fit.events.items()}
    outcomes = by_event[None] if None in by_event else pd.concat(by_event, names=["event"])
    balance, dag = table_by_arm(fit, balance_table), dag_table(fit.sample, spec)
    notes = [*warnings, *_notes(fit, dag)]
    return Diagnostics(overlap, balance, dag, outcomes, misfit, observed_outcome_table(fit), notes)


def _notes(fit: Fit, dag: pd.DataFrame) -> Iterator[str]:
    sample = fit.sample
    given = sample.graph.background
    if not sample.both_observed:
        yield "No group has the doses compared, so the transport has no target to be set against."
    else:
        yield (
            "Distances to rows are in standard deviations. KS is the Kolmogorov-Smirnov distance "
            "and TV the total variation"
            + (", to the target reweighted to the same covariates." if given else ".")
        )
    if (gap := raw_gap(fit)) is not None and not given:
        total = fit.estimate.values[TOTAL]
        number = scaled_to([total, gap])
        yield (
            f"The total is {number(total)} and the raw gap {number(gap)}. A large "
            "difference points to a poor outcome model, a missing edge, or trimming."
        )
    flagged = dag[dag.flagged]
    for first, second, line in zip(flagged["first"], flagged["second"], flagged.line, strict=True):
        yield f"{first} and {second} still depend on each other. To add the edge: {line}"
    if len(dag) and not len(flagged):
        yield f"No missing edge is found at the {LEVEL:.0%} level."
