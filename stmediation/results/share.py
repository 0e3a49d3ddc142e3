"""The share of the units whose own effect is above a threshold."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import special

from stmediation.arrays import Array, mean
from stmediation.data.needs import Need
from stmediation.effects import makarov
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import Key, Kind
from stmediation.effects.replicates import infer_shares
from stmediation.effects.shares import Shares
from stmediation.effects.unit_draws import UnitDraws
from stmediation.errors import MediationError, listing, suggestion
from stmediation.inference.bands import ShareBounds, widened
from stmediation.report.notes import bootstrap_notes, population
from stmediation.report.tables import Report, SummaryTable, fixed
from stmediation.results.analysis import Analysis, Question
from stmediation.results.combine import contrasts_of_effect
from stmediation.results.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The noises that an estimate averages over. Being even, they leave about 1% of its spread.
PASSES = 128
SURELY_ABOVE = (
    "A share's interval runs from the units that are surely above the value to those that may be. "
    "It is wide if many have an effect near that value, or none at all where it is zero. Then ask "
    "for the share above a value that matters."
)


def read_correlations(fit: Fit, given: Any) -> list[float]:
    """Each node's rank correlation, from one number or a dict by mediator."""
    graph, values = fit.sample.graph, given.values() if isinstance(given, Mapping) else [given]
    for value in values:
        if (
            isinstance(value, bool)
            or not isinstance(value, numbers.Real)
            or not abs(float(value)) <= 1
        ):
            raise MediationError(
                "rank_correlation must be a number from -1 to 1, or a dict of those by mediator; "
                f"got {value!r}."
            )
    correlations = [1.0 if isinstance(given, Mapping) else float(given)] * len(graph.nodes)
    for name in given if isinstance(given, Mapping) else ():
        if name not in graph.node_by_name:
            raise MediationError(
                f"rank_correlation names {name!r}, which is not a mediator."
                f"{suggestion(name, graph.node_by_name)} The mediators are "
                f"{listing(graph.node_by_name, 10)}."
            )
        correlations[graph.node_by_name[name]] = float(given[name])
    if fit.options.joint and min(correlations) < 1:
        raise MediationError(
            f"{fit.options.transport.name!r} transport has no ranks, so they cannot be correlated. "
            "Leave out rank_correlation, or fit with a sequential transport such as 'auto'."
        )
    return correlations


def describe_correlations(fit: Fit, correlations: Sequence[float]) -> str:
    """What is assumed of the ranks, as a sentence."""
    if fit.options.joint:
        return "Joint transport has no ranks, so the intervals hold sampling error alone."
    if min(correlations) == 1:
        return fit.identification.on_ranks
    if len(set(correlations)) == 1:
        return f"Units' ranks correlate by {correlations[0]:g} between the worlds."
    pairs = zip(fit.sample.graph.mediators, correlations, strict=True)
    each = ", ".join(f"{rho:g} in {variable.name}" for variable, rho in pairs)
    return f"Units' ranks correlate between the worlds by {each}."


def share_bounds(draws: UnitDraws, key: Key, threshold: float, share: float) -> Array:
    """The least and the greatest that one effect's share could be, under any dependence.

    They come from the fit's own units, whose noise must not put the `share` itself outside them.
    """
    if all(makarov.is_identified(each.by_key[key]) for each in draws.contrasts.values()):
        return np.array([share, share])
    fit, ends, sizes = draws.fit, [], []
    for level, weights in fit.counted().items():
        if weights.any():
            contrast = draws.contrasts[level].by_key[key]
            ends.append(makarov.bounds(fit, fit.groups[level], contrast, weights, threshold))
            sizes.append(weights.sum())
    lower, upper = mean(np.array(ends), np.array(sizes))
    return np.array([min(lower, share), max(upper, share)])


class Share(Estimates):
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

    bounds: Any
    _bands: list[list[ShareBounds]]  # for each imputed frame, those of the estimates

    @property
    def bse(self) -> Any:
        """Their standard errors, which are at least those that the width of their bands implies."""
        return self._shaped(np.maximum(self._inference.bse, self._least_errors))

    @property
    def tvalues(self) -> Any:
        """Estimates over standard errors."""
        return self.params / self.bse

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

    @property
    def _sizes(self) -> Array:
        return np.ones(len(self._keys))  # a share of the units does not have the outcome's unit

    def _title(self, column: tuple[Any, ...]) -> str:
        assert self._question.share is not None
        _, effect, threshold = self._question.share
        return f"Share of units whose {effect} effect on {self.endog_names} is above {threshold:g}"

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
        return Report([SummaryTable(header, rows, title=self._title(()))], self._notes)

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
        pooled: Any = super()._pooled_with(others)
        pooled.bounds = sum(each.bounds for each in (self, *others)) / (1 + len(others))
        pooled._bands = [each._bands[0] for each in (self, *others)]
        return pooled  # type: ignore[no-any-return]


def answer_share(analysis: Analysis, question: Question) -> Share:
    """The answer to a question that asks for a share."""
    assert question.share is not None
    (given, effect, threshold), fit = question.share, analysis.fit
    if (
        isinstance(threshold, bool)
        or not isinstance(threshold, numbers.Real)
        or math.isnan(threshold)
    ):
        raise MediationError(f"above must be a number; got {threshold!r}.")
    correlations, resampler = read_correlations(fit, given), analysis.resamples(question.n_boot)
    draws = UnitDraws(fit, contrasts_of_effect(fit, question.groupings, effect), correlations)
    if (kind := draws.keys[0].kind) in (Kind.DIRECT, Kind.TOTAL):
        fit.offer.require(f"The share with a {kind} effect", Need.EXPECTED_DIRECT_EFFECTS)
    shares = Shares.of([draws], float(threshold), PASSES)
    inference, bands = infer_shares(resampler, shares, "share()")

    keys = [Key(Kind.SHARE_OF_UNITS, arm=key.arm) for key in draws.keys]
    ends = [
        share_bounds(draws, key, shares.threshold, value)
        for key, value in zip(draws.keys, inference.point, strict=True)
    ]
    notes = [
        f"It is a share of {population(fit)}. {describe_correlations(fit, correlations)}",
        *(
            f"Whatever the worlds' dependence, {key} is from {fixed(lower)} to {fixed(upper)}."
            for key, (lower, upper) in zip(keys, ends, strict=True)
        ),
        *([SURELY_ABOVE] if inference.replicates else []),
        *bootstrap_notes(resampler, inference),
    ]
    result = Share(analysis, question, inference, keys, {}, notes)
    result._bands = [bands]
    bounds = pd.DataFrame(ends, result.params.index, ["lower", "upper"])
    result.bounds = bounds if fit.sample.pair.named else bounds.iloc[0]
    return result
