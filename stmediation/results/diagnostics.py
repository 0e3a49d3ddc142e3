"""All the diagnostics of a fit, and their summary."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from stmediation.arrays import mean
from stmediation.diagnostics.balance import balance_table
from stmediation.diagnostics.dag import LEVEL, dag_table
from stmediation.diagnostics.overlap import SCARCE, SCARCE_COVARIATES, overlap_table
from stmediation.report.tables.cells import count, fixed, scaled_to
from stmediation.report.tables.report import Printable, Report, Table
from stmediation.results.analysis import Analysis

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
}
_PAIRS_SHOWN = 10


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
    """

    def __init__(self, analysis: Analysis, misfit: pd.DataFrame, doubts: Sequence[str]) -> None:
        self._analysis, self.misfit, self._doubts = analysis, misfit.copy(), doubts
        self.overlap, self.balance = overlap_table(analysis), balance_table(analysis)
        self.dag, self.outcomes = dag_table(analysis), self._outcome_table()

    def _outcome_table(self) -> pd.DataFrame:
        rows = []
        for group, model in zip(
            self._analysis.sample.groups, self._analysis.estimator.outcomes, strict=True
        ):
            weights = group.row_weight
            error = mean((group.y - model.predicted) ** 2, weights)
            variance = mean((group.y - mean(group.y, weights)) ** 2, weights)
            rows.append(
                [len(weights), np.sqrt(error), 1 - error / variance if variance else np.nan]
            )
        return pd.DataFrame(rows, index=self.overlap.index, columns=["nobs", "rmse", "r_squared"])

    def summary(self) -> Report:
        """A statsmodels Summary of the tables."""
        overlap = [[text, *map(fixed, self.overlap[key])] for key, text in _OVERLAP_ROWS.items()]
        balance = [[name, m, fixed(a), fixed(b)] for name, m, a, b in self.balance.itertuples()]
        number = scaled_to(self.outcomes.rmse)
        fits = [[g, count(n), number(e), fixed(r)] for g, n, e, r in self.outcomes.itertuples()]
        effect = scaled_to(self.misfit.estimate)
        tables = [
            Table(["", *self.overlap.index], overlap, title="Overlap"),
            Table(["", "metric", "before", "after"], balance, title="Distance to the target group"),
            Table(["", "rows", "RMSE", "R-squared"], fits, title="Outcome models"),
            Table(
                ["", "coef", "std err", "outcome", "std err", "transport", "std err"],
                [[label, *map(effect, row)] for label, *row in self.misfit.itertuples()],
                title="What correcting each model would add to the effects",
            ),
        ]
        if len(self.dag):
            shown = self.dag.head(max(_PAIRS_SHOWN, self.dag.flagged.sum()))
            rows = [
                [f"{first}, {second}", fixed(x), count(df), fixed(p), fixed(holm)]
                for first, second, x, df, p, holm in shown.iloc[:, :6].itertuples(index=False)
            ]
            title = f"Dependence given parents: {len(shown)} of {len(self.dag)} pairs with no edge"
            tables.append(Table(["", "chi2", "df", "p-value", "Holm"], rows, title=title))
        return Report(tables, self._notes())

    def _notes(self) -> Iterator[str]:
        analysis, sample = self._analysis, self._analysis.sample
        yield from self._doubts
        yield (
            "Distances to rows are in standard deviations. KS is the Kolmogorov-Smirnov distance "
            "and TV the total variation"
            + (", to the target reweighted to the same covariates." if sample.covariates else ".")
        )
        if not sample.covariates:
            total, number = analysis.point[2], scaled_to([analysis.point[2], sample.raw_gap])
            yield (
                f"The total is {number(total)} and the raw gap {number(sample.raw_gap)}. A large "
                "difference points to a poor outcome model, a missing edge, or trimming."
            )
        flagged = self.dag[self.dag.flagged]
        for first, second, line in zip(
            flagged["first"], flagged["second"], flagged.line, strict=True
        ):
            yield f"{first} and {second} still depend on each other. To add the edge: {line}"
        if len(self.dag) and not len(flagged):
            yield f"No missing edge is found at the {LEVEL:.0%} level."
