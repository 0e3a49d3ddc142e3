"""Estimates that know what they came from, so that every method can follow every other."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import compress, product
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from stmediation.effects.estimator import Fit
from stmediation.effects.keys import Key, labels
from stmediation.effects.replicates import layout_of
from stmediation.errors import NO_DATA, MediationError, UnavailableError, listing
from stmediation.inference.intervals import Inference
from stmediation.inference.pooling import pooled_effects
from stmediation.report.header import Facts, facts
from stmediation.report.legible import without_rounding
from stmediation.results import other_tables
from stmediation.results.analysis import Analysis, Question, WithoutData
from stmediation.results.axes import Axis, column_in_words
from stmediation.results.combine import combined_keys
from stmediation.results.decompositions import Decompositions
from stmediation.results.grouping import Subgroups
from stmediation.results.methods import facts_by_method

_TITLES = {"threefold": "threefold decomposition", "four_way": "four-way decomposition"}

# What describes the units or the models of one fit, and so belongs to its own result alone.
_OF_ONE_FIT = (
    "baron_kenny",
    "counterfactuals",
    "diagnostics",
    "label_probabilities",
    "outcome_models",
    "predict",
    "project",
    "transform",
    "trimmed",
    "unit_effects",
    "units",
)
# The attributes that hold a row for each unit.
_OF_UNITS = ("counterfactuals", "outcome_models", "outcomes")


class UnknownColumnError(MediationError, KeyError):
    """A column that some estimates do not have."""

    __str__ = MediationError.__str__  # a KeyError would put the message in quotes


class Estimates(Decompositions):
    """Effects by label, with standard errors, intervals and tests.

    Where there are several columns of them, such as subgroups or methods, ``params`` and its like
    have the labels down and those across, and the other tables are indexed by both.

    The methods chain, as in ``result.by("sex").distribution(0.1, 0.9)``. Those that refit use the
    fit's own resamples.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.load_compas()
    >>> result = stm.Mediation("recid ~ race | sex", "age", data).fit(n_boot=0)
    >>> estimates = result.by("sex")
    >>> estimates.params.columns.tolist()
    ['Female', 'Male']
    >>> estimates["Female"].params.index.tolist()
    ['indirect', 'direct', 'total', 'indirect[age]', 'share_mediated']
    """

    def __init__(
        self,
        analysis: Analysis,
        question: Question,
        inference: Inference,
        keys: Sequence[Key],
        axes: Mapping[Axis, pd.Index],
        notes: Iterable[str],
    ) -> None:
        super().__init__(analysis.outline, inference, keys, axes, notes, question.scale)
        self._analyses = [analysis]
        self._question = question
        self.endog_names = analysis.outline.outcome
        self.nobs: Any = analysis.outline.nobs
        self._column = ""
        self._column_facts: Facts | None = None  # what a table says under that column
        self._subgroup_sizes: dict[Any, int] = {}
        self._facts_kept: dict[tuple[Any, ...], Facts] = {}  # by column, once the rows are removed

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name in _OF_UNITS and vars(self).get("_facts_kept"):
                raise UnavailableError(NO_DATA)
            if name in _OF_ONE_FIT and not hasattr(type(self), name):
                raise UnavailableError(
                    f"{name} describes the units or the models of one fit, and these are pooled "
                    "or derived estimates. Take it from a result of fit()."
                )
            return object.__getattribute__(self, name)

    @property
    def model(self) -> Any:
        """The model that was fitted. Its ``exog_names`` are the labels of these estimates."""
        model, names = self._analyses[0].model, labels(self._keys)
        # summary_col reads its rows' names and its heading here.
        outcome = (self._column_facts or {}).get("Outcome", self.endog_names)
        heading = f"{outcome}, {self._column}" if self._column else outcome
        heading = other_tables.for_summary_col(heading)
        rows = other_tables.numbered(map(other_tables.for_summary_col, names))
        if model.exog_names == names == rows and model.endog_names == heading:
            return model
        model = copy(model)
        model.exog_names = names
        model.endog_names = heading
        model.data = SimpleNamespace(param_names=rows)
        return model

    def _title(self, column: tuple[Any, ...]) -> str:
        return self._column or super()._title(column)

    @property
    def _heading(self) -> str:
        asked = self._question.asked
        words = [name for method, name in _TITLES.items() if method in asked]
        words += [str(self._scale)] if self._scale else []
        return f"{', '.join(words).capitalize()} for {self.endog_names}" if words else ""

    def _describe(self, fit: Fit, subgroups: Subgroups | None) -> None:
        """Add whatever else this kind of estimates holds, such as a table of the units."""

    def _check_same_rows(self, others: Sequence[Self]) -> None:
        """Refuse other imputations' estimates that do not line up with these."""
        if any(each._column != self._column for each in others):
            raise MediationError(
                "These are different columns of estimates, such as subgroups. Give pool the same "
                "estimates from each imputed frame."
            )
        if any(not each._index.equals(self._index) for each in others):
            raise MediationError(
                "The imputations have different subgroups or effects, so they cannot be pooled. "
                "Merge the subgroups that some of them lack."
            )

    def _pooled_with(self, others: Sequence[Self]) -> "Estimates":
        """These estimates and those of the other imputations, by Rubin's rules."""
        self._check_same_rows(others)
        every = [self, *others]
        complete_df = self._analyses[0].resampler.complete_df
        pooled = copy(self)
        pooled._analyses = [each._analyses[0] for each in every]
        pooled._inference = pooled_effects(
            [e._inference for e in every], layout_of(self._keys), complete_df
        )
        pooled._notes = [
            *self._notes,
            f"{len(every)} fits are pooled by Rubin's rules. Intervals and tests use the t law.",
        ]
        return pooled

    def combine(self, groups: Mapping[str, Any]) -> Self:
        """The effects, with some mediators' rows summed into one row for each group of them.

        Parameters
        ----------
        groups : dict
            For each new name, a list of mediators or a pattern, as in
            ``{"schooling": ["educ", "gpa"], "occupation": "occ*"}``.

        Returns
        -------
        Estimates
            Of the same kind as these. The errors of the sums come from the same replicates.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.load_compas()
        >>> result = stm.Mediation("recid ~ race", "priors ~ age", data).fit(n_boot=0)
        >>> result.combine({"history": ["age", "priors"]}).params.index.tolist()
        ['indirect', 'direct', 'total', 'indirect[history]', 'share_mediated']
        """
        sums, positions = combined_keys(self._keys, groups), []
        for start in range(0, len(self._inference.point), len(self._keys)):  # of each column
            positions += [np.add(rows, start) for rows in sums.values()]

        combined = copy(self)
        combined._keys = list(sums)
        combined._inference = self._inference.summed(positions)
        groupings = (*self._question.groupings, dict(groups))
        combined._question = replace(self._question, groupings=groupings)
        combined._notes = list(self._notes)
        for key, rows in sums.items():
            parts = [self._keys[k] for k in rows]
            if parts != [key]:
                whole = "product" if self._scale else "sum"
                combined._notes.append(f"{key} is the {whole} of {', '.join(labels(parts))}.")
        return combined

    def remove_data(self) -> None:
        """Remove the rows, in place, so that a pickle is small and holds nobody's values.

        The estimates, draws, intervals, tests, summaries, tables and ``plot()`` stay. Whatever
        refits or is of the units is refused from then on, and so are "bca" and "jackknife"
        intervals, unless they are the fit's default. Other results of the same model keep their
        rows. With few clusters the bootstrap is run now, for ``draws``.

        Examples
        --------
        >>> import pickle
        >>> import stmediation as stm
        >>> result = stm.Mediation("recid ~ race", "age", stm.datasets.load_compas()).fit(n_boot=0)
        >>> before = str(result.summary())
        >>> result.remove_data()
        >>> str(pickle.loads(pickle.dumps(result)).summary()) == before
        True
        """
        if self._facts_kept:  # they have been removed already
            return
        self._inference = self._inference.without_data()
        self._keep_descriptions()
        self._analyses = [cast(Analysis, WithoutData(each)) for each in self._analyses]
        self._question = self._question.without_data()
        for name in _OF_UNITS:
            vars(self).pop(name, None)

    def _keep_descriptions(self) -> None:
        """Work out, while there are rows, all that summaries and tables will say of the fit."""
        columns = [(), *product(*self._axes.values())]
        self._facts_kept = {entries: self._facts(entries) for entries in columns}

    def __getitem__(self, column: Any) -> "Estimates":
        """One column of ``params``, as estimates of its own. ``summary_col`` takes those."""
        across = self._across
        if across is None or column not in list(across):
            known = "no columns: look in params" if across is None else f"{listing(across, 10)}"
            raise UnknownColumnError(f"{column!r} is not a column. These estimates have {known}.")
        number, size = list(across).index(column), len(self._keys)
        entries = list(product(*self._axes.values()))[number]
        inference = self._inference.at(np.arange(number * size, (number + 1) * size))
        one = Estimates(self._analyses[0], self._question, inference, self._keys, {}, self._notes)
        one._analyses = self._analyses
        one._column = column_in_words(self._axes, entries)
        one._column_facts = self._facts(entries)
        one._facts_kept = {(): one._column_facts} if self._facts_kept else {}
        one.nobs = one._column_facts.get("Units in subgroup", one._column_facts["N"])
        return one

    def __iter__(self) -> Iterator["Estimates"]:
        """Each column as estimates of its own, as in ``summary_col(list(estimates))``."""
        across = self._across
        return iter([self] if across is None else [self[column] for column in across])

    @cached_property
    def _facts_by_method(self) -> dict[str, Facts]:
        names = list(self._axes[Axis.METHODS])
        return facts_by_method(self._analyses[0], self._question, names)

    def _facts(self, entries: tuple[Any, ...] = ()) -> Facts:
        """What a table says under the column that has these entries on the axes."""
        if self._column_facts is not None:
            return self._column_facts
        if self._facts_kept:
            return self._facts_kept[entries]
        analysis, entry = self._analyses[0], dict(zip(self._axes, entries, strict=False))
        if Axis.METHODS in entry:
            found = dict(self._facts_by_method[entry[Axis.METHODS]])
        else:
            resampler = analysis.resamples(self._question.n_boot)
            found = facts(analysis.dataset, analysis.fit, resampler)
        if Axis.SUBGROUPS in entry:
            found["Units in subgroup"] = int(self._subgroup_sizes[entry[Axis.SUBGROUPS]])
        if self._scale:
            found["Scale"] = f"{self._scale}, tested against 1"
        if len(self._analyses) > 1:
            found["Std. errors"] = f"{len(self._analyses)} imputations"
        return found

    def to_list(self) -> list[other_tables.ETableColumn]:
        """A column of a table for each column of estimates. ``maketables.ETable`` calls this.

        It prints a standard error under each estimate, so the stars are from that error.

        Returns
        -------
        list
            One object for each column, with the attributes that maketables reads.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> [column.heading for column in result.compare("oaxaca").to_list()]
        ['transport', 'oaxaca']
        """
        columns, shown = [], without_rounding(self.summary_frame(0.05, "normal"), self._resolution)
        # An event study's summary has no shares either: a placebo's total should be zero.
        kept = [not (key.is_share and self._question.periods) for key in self._keys]
        keys = list(compress(self._keys, kept))
        for entries, frame in self._columns(shown).items():
            found = dict(self._facts(entries))
            outcome = found.pop("Outcome", self.endog_names)  # a variant may have its own
            heading = self._column or column_in_words(self._axes, entries)
            column = other_tables.ETableColumn.of_effects(
                frame[kept], keys, outcome, heading, found
            )
            columns.append(column)
        return columns

    @property
    def default_model_infos(self) -> dict[str, Any]:
        """The rows that statsmodels' ``summary_col`` puts under the estimates."""
        found = {name: value for name, value in self._facts().items() if name != "Outcome"}
        return other_tables.model_infos(found)
