"""All the diagnostics of a fit, and their summary."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from stmediation.arrays import mean
from stmediation.results.analysis import Analysis
from stmediation.results.diagnostics.balance import balance_table
from stmediation.results.diagnostics.dag import LEVEL, dag_table
from stmediation.results.diagnostics.doubts import doubts
from stmediation.results.diagnostics.overlap import SCARCE, overlap_table
from stmediation.results.tables.cells import count, fixed, scaled_to
from stmediation.results.tables.report import Printable, Report, Table

_OVERLAP_ROWS = {
    "propensity_min": "Probability of treatment, least",
    "propensity_max": "Probability of treatment, greatest",
    "own_probability_min": "Probability of own group at counterfactuals, least",
    "distance_own": "Distance to nearest different row: own rows, mean",
    "distance_moved": "Distance to nearest own row: counterfactuals, mean",
    "distance_moved_max": "Distance to nearest own row: counterfactuals, max",
    "eta": "Share of counterfactuals outside the support (eta)",
    "scarce": f"Share where own rows are {SCARCE} times as scarce",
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
        By group: the outcome model's fit to its own rows.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self.overlap, self.balance = overlap_table(analysis), balance_table(analysis)
        self.dag, self.outcomes = dag_table(analysis), self._outcome_table()

    def _outcome_table(self) -> pd.DataFrame:
        rows = []
        for group, model in zip(
            self._analysis.sample.groups, self._analysis.fit.outcomes, strict=True
        ):
            weights = group.row_weight
            error = mean((group.y - model(group.columns)[group.cell]) ** 2, weights)
            variance = mean((group.y - mean(group.y, weights)) ** 2, weights)
            rows.append(
                [len(weights), np.sqrt(error), 1 - error / variance if variance else np.nan]
            )
        return pd.DataFrame(rows, index=self.overlap.index, columns=["nobs", "rmse", "r_squared"])

    def summary(self) -> Report:
        """A statsmodels Summary of the four tables."""
        overlap = [[text, *map(fixed, self.overlap[key])] for key, text in _OVERLAP_ROWS.items()]
        balance = [[name, m, fixed(a), fixed(b)] for name, m, a, b in self.balance.itertuples()]
        number = scaled_to(self.outcomes.rmse)
        fits = [[g, count(n), number(e), fixed(r)] for g, n, e, r in self.outcomes.itertuples()]
        tables = [
            Table(["", *self.overlap.index], overlap, title="Overlap"),
            Table(["", "metric", "before", "after"], balance, title="Distance to the target group"),
            Table(["", "rows", "RMSE", "R-squared"], fits, title="Outcome models, in sample"),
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
        yield from doubts(analysis)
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
