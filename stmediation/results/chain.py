"""The methods that give the same effects again: for other levels, units, methods or statistics."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from stmediation.data.needs import Need
from stmediation.data.sample import Sample
from stmediation.effects.placebos import periods_of
from stmediation.errors import MediationError
from stmediation.formula.scope import callers_scope
from stmediation.results.analysis import Analysis, Methods, Question
from stmediation.results.confounder import Confounder
from stmediation.results.grouping import scope_of_columns
from stmediation.results.labelled import Labelled
from stmediation.results.sensitivity import Sensitivity, sensitivity
from stmediation.warning import gathering

MAX_STATISTICS = 2000  # twice as many as every thousandth, and the tests on them take seconds
OF_MEANS_ALONE = "Ratios are of means. For ratios of quantiles, take the log of the outcome."


class Chain(Labelled):
    """Estimates that keep their question, to which each of these methods adds."""

    _analyses: list[Analysis]  # with imputations there are several
    _question: Question
    _column: str  # in words, if these are one column of other estimates

    @property
    def _sample(self) -> Sample:
        return self._analyses[0].fit.sample

    @gathering()
    def _answers(self, analyses: Sequence[Analysis], question: Question) -> Any:
        self._refuse_one_column()
        first, *others = (analysis.answer(question) for analysis in analyses)
        return first._pooled_with(others) if others else first

    def _refuse_one_column(self) -> None:
        if self._column:
            raise MediationError(
                f"These estimates are the one column {self._column!r}. Call the method on all the "
                "columns, and pick one afterwards."
            )

    def _ask(self, method: str, n_boot: int | None = None, **arguments: Any) -> Any:
        """The answer to this question with one more method's arguments."""
        question = self._question
        n_boot = question.n_boot if n_boot is None else n_boot
        question = replace(question, asked=(*question.asked, method), n_boot=n_boot, **arguments)
        return self._answers([analysis.branch() for analysis in self._analyses], question)

    def _refuse_after(self, method: str, earlier: Iterable[str], remedy: str) -> None:
        for name in earlier:
            if name in self._question.asked:
                raise MediationError(f"{method}() cannot follow {name}(). {remedy}")

    @gathering()
    def contrast(self, treated: Any, control: Any = None) -> Self:
        """The same effects for any two of the fitted levels, on the same population and resamples.

        Parameters
        ----------
        treated, control
            Levels of the treatment. By default the control is the fit's.

        Returns
        -------
        Estimates
            Of the same kind as these, for the one pair. Their labels name no level.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> data["arm"] = data.index % 3
        >>> model = stm.Mediation("y ~ arm", "x1", data, control=0, outcome="ols")
        >>> result = model.fit(n_boot=0)
        >>> gap = result.params["2: total"] - result.params["1: total"]
        >>> bool(abs(result.contrast(2, 1).params["total"] - gap) < 1e-9)
        True
        """
        analyses = [analysis.comparing(treated, control) for analysis in self._analyses]
        contrast: Self = self._answers(analyses, self._question)
        return contrast

    def by(self, column: Any, *, n_boot: int | None = None) -> Any:
        """The effects within subgroups, with tests of whether they differ.

        The models are refitted with the subgroup as a covariate, which is taken to precede the
        treatment. Each subgroup has its own effects of the treatment and its own slopes on the
        mediators, and none is shrunk toward the others. By the values of a mediator, the treatment
        or the outcome, the fit's own unit effects are averaged.

        Parameters
        ----------
        column : str, array or list of str
            The subgroup of each row of the data: a column, or an expression such as
            ``"age > 40"``. Several give their combinations.
        n_boot : int, optional
            The number of replicates. By default that of the fit, whose resamples they use.

        Returns
        -------
        SubgroupEffects
            With a column for each subgroup.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.load_compas()
        >>> result = stm.Mediation("recid ~ race | sex", "age", data).fit(n_boot=0)
        >>> result.by("sex").params.columns.tolist()
        ['Female', 'Male']
        """
        question, frame = self._question, self._analyses[0].dataset.frame
        scopes = (*question.scopes, scope_of_columns(frame, column, callers_scope()))
        return self._ask("by", n_boot, subgroups=(*question.subgroups, copy(column)), scopes=scopes)

    def compare(self, *methods: Any, n_boot: int | None = None, **variants: Any) -> Any:
        """Set other decompositions beside this one, on the same rows and resamples.

        Parameters
        ----------
        *methods : str, object or dict
            "linear_sem", "oaxaca", "doubly_robust", or anything that ``transport=`` takes.
            With no method or variant, the first two.
        n_boot : int, optional
            The number of replicates. By default that of the fit.
        **variants : dict
            Variants of the model, each a dict of the arguments that differ, as in
            ``linear=dict(outcome="ols")``.

        Returns
        -------
        Comparison
            With a column for this fit, and one for each method and variant.

        References
        ----------
        Baron and Kenny (1986) for "linear_sem"; Oaxaca (1973) and Blinder (1973) for "oaxaca".

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> result.compare().params.loc["indirect"].round(2).to_dict()
        {'transport': 0.33, 'linear_sem': 0.67, 'oaxaca': 0.33}
        """
        self._refuse_after("compare", ["compare"], "Name all the methods in one call.")
        scope = self._analyses[0].model._scope_of_variants(variants, callers_scope())
        return self._ask("compare", n_boot, methods=Methods(methods, variants, scope))

    def distribution(self, *statistics: Any, n_boot: int | None = None) -> Any:
        """The effects on quantiles, or on any statistic of the outcome's distribution.

        Parameters
        ----------
        *statistics : float, str or function
            A number between 0 and 1 for a quantile, a gap such as ``"q90-q10"``, "mean", "var",
            "sd", "gini", or a function of values and weights. By default the nine deciles.
        n_boot : int, optional
            The number of replicates. By default that of the fit, whose resamples they use.

        Returns
        -------
        Distribution
            With a column for each statistic.

        References
        ----------
        Fortin, Lemieux and Firpo (2011).

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> result.distribution(0.5, "q90-q10", "sd").params.columns.tolist()
        ['q50', 'q90-q10', 'sd']
        """
        self._refuse_after("distribution", ["distribution"], "Name all the statistics in one call.")
        self._refuse_after("distribution", ["ratios"], OF_MEANS_ALONE)
        is_list = len(statistics) == 1 and isinstance(statistics[0], list | tuple | np.ndarray)
        count = len(statistics[0] if is_list else statistics)
        if count > MAX_STATISTICS:
            raise MediationError(
                f"distribution() was given {count:,} statistics, and the limit is "
                f"{MAX_STATISTICS:,}. Give the quantiles' levels, such as np.arange(1, 100) / 100."
            )
        return self._ask("distribution", n_boot, statistics=statistics)

    def event_study(
        self, *, window: tuple[int, int] | None = None, n_boot: int | None = None
    ) -> Any:
        """Under ``staggered()``, the effects in each period since adoption, with placebos.

        Parameters
        ----------
        window : (int, int), optional
            The first and the last period, as in ``(-5, 10)``. Earlier and later ones are pooled
            into those two. By default every period stands alone.
        n_boot : int, optional
            The number of replicates. By default that of the fit, whose resamples they use.

        Returns
        -------
        EventStudy
            With a column for each period.

        References
        ----------
        Borusyak, Jaravel and Spiess (2024); Gardner (2022).

        Examples
        --------
        >>> import numpy as np
        >>> import stmediation as stm
        >>> unit, year = np.divmod(np.arange(4000), 4)
        >>> post = year >= 2 + unit % 3  # a third of the units never adopt
        >>> noise = np.random.default_rng(0).normal(size=(2, 4000))
        >>> m = unit % 7 + post * (year - 1 - unit % 3) + noise[0]
        >>> data = {"unit": unit, "year": year, "post": post, "m": m, "y": m + noise[1]}
        >>> model = stm.Mediation("y ~ staggered(post) | 1 | unit + year", "m", data)
        >>> model.fit(n_boot=0).event_study().params.loc["indirect"].round().abs().to_dict()
        {-3: 0.0, -2: 0.0, -1: 0.0, 0: 1.0, 1: 2.0}
        >>> model.fit(n_boot=0).event_study(window=(-2, 0)).nobs.to_dict()
        {-2: 1000, -1: 667, 0: 1001}
        """
        self._refuse_after("event_study", ["event_study"], "These are by period already.")
        return self._ask("event_study", n_boot, periods=periods_of(self._analyses[0].fit, window))

    def sensitivity(
        self,
        outcome_r2: float | None = None,
        mediator_r2: float | None = None,
        treatment_r2: float | None = None,
        *,
        rho: float = 1.0,
        benchmark: Any = None,
        kd: float | Sequence[float] = 1.0,
        ky: float | Sequence[float] | None = None,
    ) -> Sensitivity:
        """Bound the effects under an unobserved confounder of a given strength.

        Parameters
        ----------
        outcome_r2 : float, optional
            The share of the outcome's residual variance that it explains. By default 0.03.
        mediator_r2 : float, optional
            Its share of the mediators' residual variance. By default as much.
        treatment_r2 : float, optional
            In place of that, its share of the treatment's.
        rho : float
            How well its effects on the two line up. 1 is the worst case.
        benchmark : str, list or dict, optional
            Covariates for it to be as strong as. A list within the list is one benchmark of several
            covariates together, and a dict names such groups. Unless shares are passed too, the
            strongest benchmark gives the bounds.
        kd : float or list of float
            How many times as much as each benchmark it explains of the mediators or the treatment,
            as in R's sensemakr.
        ky : float or list of float, optional
            The same for the outcome. By default `kd`.

        Returns
        -------
        Sensitivity
            The bounds, and the strength at which each effect would vanish.

        References
        ----------
        Cinelli and Hazlett (2020); Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022).

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> bounds = result.sensitivity(outcome_r2=0.1).bounds
        >>> bounds.loc["indirect", ["lower", "estimate", "upper"]].round(2).tolist()
        [0.27, 0.33, 0.38]
        """
        remedy = "Its bounds are for one model's average effects: call it on the result of fit()."
        self._refuse_after("sensitivity", self._question.asked, remedy)
        needs = Need.TREATED_OUTCOME_MODEL, Need.OUTCOME_WITHOUT_OFFSET, Need.ONE_MEAN
        self._analyses[0].fit.offer.require("sensitivity()", *needs)
        confounder = Confounder(outcome_r2, mediator_r2, treatment_r2, rho, benchmark, kd, ky)
        return sensitivity(self._analyses, confounder)
