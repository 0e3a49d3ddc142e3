"""Each unit's effects with their uncertainty, and the share of them that are above a value."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
from scipy import special

from stmediation.arrays import Array, mean
from stmediation.data.needs import Need
from stmediation.effects.keys import by_arm, labels
from stmediation.errors import MediationError, check_between, check_choice
from stmediation.estimands.base import Answer
from stmediation.estimands.new_rows import read_new
from stmediation.estimands.split import unit_contrasts
from stmediation.estimands.unit_draws import UnitDraws
from stmediation.estimands.unit_replicates import (
    ShareStatistic,
    infer_shares,
    unit_replicates,
    units_and_shares,
)
from stmediation.estimands.unit_tables import in_frame_order
from stmediation.estimands.units import (
    PASSES,
    SURELY_ABOVE,
    ShareAbove,
    ShareLimits,
    describe_correlations,
    majority_notes,
    read_correlations,
    share_bounds,
    waterfalls_of_unit,
)
from stmediation.inference.bands import ShareBounds, widened
from stmediation.inference.intervals import Inference
from stmediation.report.notes import definition
from stmediation.report.tables import Printable, Report, SummaryTable, count, fixed, scaled_to
from stmediation.results.axes import product_index
from stmediation.results.estimates import ByLabel, Estimates, Origin

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _with_squares_and_shares(units: UnitDraws, effects: Array) -> Array:
    """For each key in turn: the units' effects, their mean square, and the share above zero."""
    weights = units.fit.sample.weights
    squares = mean(effects.T**2, units.counted(weights))
    return np.column_stack([effects, squares, units.share_above(effects, 0.0, weights)]).ravel()


def _weibull_quantiles(draws: Array, levels: Sequence[float]) -> Array:
    """Each column's quantiles (levels, columns), of which the k-th of n draws is at k / (n + 1).

    That definition covers exactly for a pivot, however few the draws. NumPy's own is several times
    slower on thousands of columns than a sort of their transpose.
    """
    ordered = draws.T.copy()
    ordered.sort()
    places = (np.array(levels) * (len(draws) + 1) - 1).clip(0, len(draws) - 1)
    below, above = (ordered[:, side(places).astype(np.intp)] for side in (np.floor, np.ceil))
    return np.asarray(below + (above - below) * (places % 1)).T


class UnitEffects(Printable):
    """Each unit's effects with their uncertainty, from :meth:`MediationResult.units`.

    A unit's effect is a difference in its expected outcome, given its mediators and covariates. It
    is not a difference in the outcome that it would realise. Its error and its interval hold the
    sampling error of the models, its unknown place in any tie, and any change in its ranks. They
    also hold a learner's error, and under staggered adoption the row's own part of the effect.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
    >>> result = model.fit(n_boot=0)
    >>> result.units().params.columns.tolist()
    ['indirect', 'direct', 'total', 'indirect[x1]']
    """

    def __init__(self, origin: Origin, correlation: Any, new: Any) -> None:
        (analysis,) = origin.analyses
        self._origin, self._analysis, self._correlation = origin, analysis, correlation
        fit, self._index, rows = analysis.fit, analysis.dataset.frame.index, None
        if new is not None:
            self._index, rows = read_new(analysis.dataset, new, list(fit.groups))
        correlations = read_correlations(fit, correlation)
        self._units = UnitDraws(fit, unit_contrasts(fit, origin.estimand), correlations, rows)
        self._cell, self._weights = self._units.cell, self._units.counted(fit.sample.weights)
        self._resampler = analysis.resamples(origin.n_boot)
        self._shares = self._average_over_ranks()

    @cached_property
    def _draws(self) -> Array:
        """(draws, cells, keys). They are run on first use, since a share does not need them."""
        return unit_replicates(self._resampler, self._units)

    def _average_over_ranks(self) -> ShareStatistic:
        """Set each cell's mean effects and their spread, and return the shares above zero."""
        units, keys = self._units, len(self._units.keys)
        summary = partial(_with_squares_and_shares, units)
        table = units.averaged(summary, PASSES, self._resampler).reshape(keys, -1)
        means, squares, above = table[:, :-2], table[:, -2], table[:, -1]
        by_cell = [np.bincount(self._cell, row) for row in means]
        self._means = np.transpose(by_cell) / np.bincount(self._cell)[:, None]
        variances = squares - mean(means.T, self._weights) ** 2
        self._stds = np.sqrt(variances.clip(min=0))
        return ShareStatistic([units], 0.0, above[None].copy())

    def _frame(self, by_cell: Array) -> pd.DataFrame:
        """Values (cells, keys) as a table of the units."""
        positions = np.concatenate([group.position for group in self._units.groups.values()])
        tables = {}
        for arm, columns in by_arm({key: k for k, key in enumerate(self._units.keys)}).items():
            values = by_cell[self._cell][:, list(columns.values())]
            tables[arm] = in_frame_order(
                pd.DataFrame(values, positions, labels(columns)), self._index
            )
        name = self._analysis.fit.sample.treatment.name
        return tables[None] if None in tables else pd.concat(tables, names=[name])

    @property
    def params(self) -> pd.DataFrame:
        """Each unit's effects, averaged over its unknown ranks. Equal rows have equal ones."""
        return self._frame(self._means)

    def _over_draws(self, statistic: Callable[[Array], Array]) -> Array:
        """A statistic of each cell's draws, taken one effect at a time to bound the memory."""
        found = [statistic(self._draws[:, :, k]) for k in range(len(self._units.keys))]
        return np.stack(found, axis=-1)

    @property
    def bse(self) -> pd.DataFrame:
        """How far each unit's own effects may be from ``params``, as a standard deviation."""
        if len(self._draws) < 2:
            return self._frame(np.full(self._means.shape, np.nan))
        errors = self._over_draws(lambda draws: draws.std(axis=0, ddof=1))
        if self._units.has_learner:  # whose estimates are not at the centre of the draws
            errors = np.hypot(errors, self._draws.mean(axis=0) - self._means)
        return self._frame(errors)

    def _ends(self, alpha: float) -> Array:
        """Return the lower and the upper confidence limits: (2, cells, keys)."""
        check_between("alpha", alpha, 0, 1)
        if len(self._draws) < 2:
            return np.full((2, *self._means.shape), np.nan)
        return self._over_draws(partial(_weibull_quantiles, levels=[alpha / 2, 1 - alpha / 2]))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for each unit's own effects, in ``(label, "lower")`` and ``(label, "upper")``.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each unit, and two columns for each effect.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=30, interval="normal", rng=0)
        >>> result.units().conf_int()["indirect"].columns.tolist()
        ['lower', 'upper']
        """
        lower, upper = map(self._frame, self._ends(alpha))
        ends = np.stack([lower.to_numpy(), upper.to_numpy()], axis=-1).reshape(len(lower), -1)
        columns = product_index([lower.columns, pd.Index(["lower", "upper"])])
        return pd.DataFrame(ends, lower.index, columns)

    def share(self, effect: str = "indirect", above: float = 0.0) -> "Share":
        """How many of the population have an effect above some value.

        Parameters
        ----------
        effect : str
            A column of ``params``.
        above : float
            The value, on the outcome's scale.

        Returns
        -------
        Share
            Estimates with the one label ``share``, and its ``bounds`` under any dependence.

        References
        ----------
        Makarov (1981) and Fan and Park (2010) for the bounds.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> result.units().share("indirect", above=0).params.round(2).to_dict()
        {'share': 1.0}
        """
        if self._units.new:
            raise MediationError(
                "share() is of the fit's population, and these are new rows. Call it on units() "
                "without new=."
            )
        share = ShareAbove(self._correlation, effect, above).after(self._origin.estimand)
        return cast(Share, replace(self._origin, estimand=share).estimates())

    @cached_property
    def _of_shares(self) -> tuple[Inference, list[ShareBounds]]:
        return infer_shares(self._resampler, self._shares, "share()")

    @cached_property
    def _notes(self) -> list[str]:
        fit, units = self._analysis.fit, self._units
        notes = [
            definition(fit, "for new rows like" if units.new else "unit by unit, for"),
            "A unit's effect is a difference in its expected outcome, not in the one that it would "
            "realise. std dev is the spread of the units' own effects, which is wider than that of "
            "their estimates. A unit's sign is sure if its interval leaves zero out.",
            describe_correlations(fit, units.correlations),
        ]
        if len(self._draws):
            notes.append(f"Each unit's interval is from {len(self._draws):,} draws.")
        if len(self._draws) and units.has_learner:
            notes.append(
                "They hold the learner's fits to halves of the sample, and the default model's "
                "estimates. outcome='auto' gives narrower ones."
            )
        notes += fit.identification.notes_on_units
        if units.new:
            return notes
        notes.append("least and most bound the share under any dependence between the worlds.")
        if not len(self._draws):  # with no replicates nothing is sure
            return notes
        notes.append(SURELY_ABOVE)
        if not (fit.options.joint or fit.sample.graph.outcome.labels):
            notes += majority_notes(fit, self._resampler)
        return notes

    def summary(self, alpha: float = 0.05) -> Report:
        """A statsmodels Summary: how widely the effects vary, and how sure their signs are.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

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
        >>> result.units().summary().tables[0].title
        'Effects on y of 250 units'
        """
        check_between("alpha", alpha, 0, 1)
        if not self._units.new and "_draws" not in vars(self):  # one run then serves both tables
            self._draws, self._of_shares = units_and_shares(self._resampler, self._shares)
        keys, averages = self._units.keys, mean(self._means[self._cell], self._weights)
        lower, upper = self._ends(alpha)[:, self._cell]
        number, rounding = scaled_to([*averages, *self._stds]), 1e-9 * self._stds.max()
        rows = [
            [str(key), number(averages[k]), number(self._stds[k])] for k, key in enumerate(keys)
        ]
        header = ["", "mean", "std dev"]
        if len(self._draws) > 1:
            header += ["surely above 0", "surely below 0"]
            for row, low, high in zip(rows, lower.T, upper.T, strict=True):
                row += [count(int((low > rounding).sum())), count(int((high < -rounding).sum()))]
        outcome = self._analysis.fit.sample.graph.outcome.name
        tables = [
            SummaryTable(header, rows, title=f"Effects on {outcome} of {len(self._cell):,} units")
        ]
        if self._units.new:
            return Report(tables, self._notes)

        (inference, bands), rows = self._of_shares, []
        ends = widened(inference.conf_int(alpha, None), inference.point, [bands], alpha)
        for k in np.flatnonzero(self._units.of_observed_outcome == 0).tolist():
            bounds = share_bounds(self._units, keys[k], 0.0, inference.point[k])
            rows.append([str(keys[k]), *map(fixed, (inference.point[k], *ends[k], *bounds))])
        header = ["", "share", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "least", "most"]
        tables.append(
            SummaryTable(header, rows, title="Share of the units with an effect above zero")
        )
        return Report(tables, self._notes)

    def plot(
        self,
        effect: str = "indirect",
        *,
        unit: Any = None,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
    ) -> "Figure":
        """Draw the units' effects in order with their intervals, or one unit's waterfall.

        Parameters
        ----------
        effect : str
            A column of ``params``.
        unit : optional
            A label in the data's index. Then that unit's way from its own expected outcome to its
            counterfactual one is drawn, mediator by mediator.
        ax : matplotlib.axes.Axes, optional
            Where to draw, if one treated level is compared.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> figure = result.units().plot(unit=0)
        >>> figure.axes[0].get_title()
        'Unit 0'
        >>> plt.close(figure)
        """
        from stmediation.report.plots import effects as plots  # matplotlib loads on first use

        fit, keys = self._analysis.fit, self._units.keys
        check_between("alpha", alpha, 0, 1)
        if unit is not None:
            fit.offer.require("plot('unit')", Need.ONE_MEAN)
            waterfalls = waterfalls_of_unit(
                self._units, self._index, unit, self._means, self._draws, alpha
            )
            return plots.plot_waterfalls(fit.sample, waterfalls, f"Unit {unit}", alpha, ax)
        check_choice("effect", effect, dict.fromkeys(str(key.in_arm(None)) for key in keys))
        figures = np.stack([self._means, *self._ends(alpha)])[:, self._cell]
        bands = {
            key: figures[:, :, k] for k, key in enumerate(keys) if str(key.in_arm(None)) == effect
        }
        return plots.plot_sorted(fit.sample, bands, self._weights, alpha, ax)


class Share(Estimates, shows=ShareAbove):
    """How many units have an effect above some value, from ``units().share()``.

    Attributes
    ----------
    bounds : Series
        The ``lower`` and ``upper`` share under any dependence between the worlds. With several
        treated levels it is a frame, with a row for each.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
    >>> result = model.fit(n_boot=0)
    >>> share = result.units().share("indirect")
    >>> bool(share.bounds["lower"] <= share.params["share"] <= share.bounds["upper"])
    True
    """

    def __init__(self, origin: Origin, answer: Answer) -> None:
        super().__init__(origin, answer)
        limits: ShareLimits = answer.details
        self.bounds, self._bands = limits.bounds, limits.bands

    @property
    def bse(self) -> ByLabel:
        """Their standard errors, which are at least those that the width of their bands implies."""
        return self._shaped(np.maximum(self._inference.bse, self._least_errors))

    @property
    def tvalues(self) -> ByLabel:
        """Estimates over standard errors."""
        return self._shaped(self._inference.point / self.bse.to_numpy())

    @property
    def _least_errors(self) -> Array:
        point = self._inference.point
        lower, upper = widened(np.column_stack([point, point]), point, self._bands, 0.05).T
        return np.asarray((upper - lower) / (2 * special.ndtri(0.975)))

    def summary_frame(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """The share with its error and its interval. It has no test.

        Whatever the method, the interval runs at least from the share of the units that are surely
        above the value to that of those that may be.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : str
            How the intervals are made, as in :meth:`MediationResult.conf_int`.

        Returns
        -------
        DataFrame
            A row for each treated level.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=30, interval="normal", rng=0)
        >>> frame = result.units().share(above=0.2).summary_frame()
        >>> bool(frame.estimate.between(frame.lower, frame.upper).all())
        True
        """
        frame, ends = super().summary_frame(alpha, method), ["lower", "upper"]
        frame[ends] = widened(frame[ends].to_numpy(), self._inference.point, self._bands, alpha)
        frame["std_err"] = np.maximum(frame["std_err"], self._least_errors)
        frame["z"] = frame["estimate"] / frame["std_err"]
        return frame

    def summary(self, alpha: float = 0.05, method: str | None = None) -> Report:
        """The share with its interval. It has no test, since a share of zero is no natural null.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : str
            How the intervals are made, as in :meth:`MediationResult.conf_int`.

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
        >>> result.units().share().summary().tables[0].title
        'Share of units whose indirect effect on y is above 0'
        """
        frame = self.summary_frame(alpha, method)[["estimate", "std_err", "lower", "upper"]]
        header = ["", "coef", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        rows = [[label, *map(fixed, figures)] for label, *figures in frame.itertuples()]
        return Report([SummaryTable(header, rows, title=self._title(()))], self._answer.notes)

    def plot(
        self, *, ax: "Axes | None" = None, alpha: float = 0.05, method: str | None = None
    ) -> "Figure":
        """Draw the share with its interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        alpha : float
            One minus the confidence level.
        method : str
            How the intervals are made, as in :meth:`MediationResult.conf_int`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> figure = result.units().share().plot()
        >>> len(figure.axes)
        1
        >>> plt.close(figure)
        """
        from stmediation.report.plots.canvas import plain  # matplotlib loads on first use

        figure = super().plot(ax=ax, alpha=alpha, method=method)
        (ax or figure.axes[0]).set_xlabel(plain(self._title(()), 50))
        return figure

    def _pooled_with(self, others: Sequence[Self]) -> Estimates:
        pooled, every = cast(Share, super()._pooled_with(others)), [self, *others]
        pooled.bounds = sum(each.bounds for each in every) / len(every)
        pooled._bands = [each._bands[0] for each in every]
        return pooled
