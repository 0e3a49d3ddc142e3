"""The public classes of warning, one for each kind of trouble."""

from collections.abc import Iterable
from typing import Any, Self

from stmediation.warning.brevity import brief


class MediationWarning(UserWarning):
    """A result that could be computed but should be doubted. It is the base of every kind.

    A call raises each kind once, in under 400 characters. The subclasses' figures are those of the
    first finding, and are None where it has no such figure.

    Attributes
    ----------
    variables : tuple of str
        The variables that it is about.
    findings : tuple of str
        Everything of this kind that the call found, each in full.

    Examples
    --------
    >>> import warnings
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> data[["x1", "x2"]] = data[["x1", "x2"]].astype(str)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", stm.MediationWarning)
    ...     model = stm.Mediation("y ~ a", "x1; x2", data)
    >>> [(each.category.__name__, each.message.variables) for each in caught]
    [('CodingWarning', ('x1', 'x2'))]
    """

    def __init__(
        self,
        problem: str = "",
        remedy: str = "",
        *,
        variables: Iterable[object] = (),
        minor: bool = False,
        **figures: Any,
    ) -> None:
        self.variables = tuple(dict.fromkeys(map(str, variables)))
        self._problem, self._remedy, self._figures = str(problem), remedy, figures
        self._minor = minor  # then it is only noted in the summary
        self.findings: tuple[str, ...] = (f"{problem} {remedy}".strip(),)
        vars(self).update(figures)
        super().__init__(brief(self._problem, remedy, self.variables))

    def _with(self, sentence: str) -> Self:
        """The same finding, with a sentence at its end."""
        remedy = f"{self._remedy} {sentence}"
        return type(self)(
            self._problem, remedy, variables=self.variables, minor=self._minor, **self._figures
        )


class CodingWarning(MediationWarning):
    """A column may not be read as it was meant: as numbers, as labels, or in its labels' order.

    It may hold numbers as text, value labels, several spellings of a label, or an identifier.
    """


class MissingCodeWarning(MediationWarning):
    """A value such as "Refused", or an age of 99, may stand for no answer, but is taken as real.

    One that stands far from all the other values, such as 9999999, is refused instead.

    Attributes
    ----------
    codes : tuple
        The values in doubt.
    """

    codes: tuple[Any, ...] | None = None


class DroppedRowsWarning(MediationWarning):
    """So many rows are left out that the effects may be those of another population.

    Attributes
    ----------
    rows : int
        How many are left out.
    share : float
        Their share of the rows that they were among.
    """

    rows: int | None = None
    share: float | None = None


class SpecificationWarning(MediationWarning):
    """Something that was asked for is left out or replaced, or does not suit these data.

    It may be a term, a definition, a transport, a method to compare, or a statistic.
    """


class SparseDataWarning(MediationWarning):
    """A group or a subgroup has too few rows, or too little variation, for its models.

    Attributes
    ----------
    rows : int
        The size of a group or subgroup that is small.
    share : float
        The share of a group's rows with a value that another lacks, or at which it is separated.
    """

    rows: int | None = None
    share: float | None = None


class OverlapWarning(MediationWarning):
    """A model is used where it has few rows or none, so the effects rest on its form.

    Attributes
    ----------
    share : float
        The share of the units that are there.
    """

    share: float | None = None


class _MisfitWarning(MediationWarning):
    effect: str | None = None
    estimate: float | None = None
    corrected: float | None = None
    std_err: float | None = None


class OutcomeModelWarning(_MisfitWarning):
    """The outcome's model misses the data by enough to move an effect.

    Attributes
    ----------
    effect : str
        The effect that it moves most, or the statistic that it misses most.
    estimate, corrected : float
        That figure as the model gives it, and as the data suggest.
    std_err : float
        Its approximate standard error.
    """


class TransportWarning(_MisfitWarning):
    """The moved units' mediators are not distributed as their target's, or the DAG lacks an edge.

    Attributes
    ----------
    effect : str
        The effect that this moves most.
    estimate, corrected : float
        That effect as it is reported, and about what it would be without the fault.
    std_err : float
        Its approximate standard error.
    share : float
        How far a joint transport misses the shares of a mediator's labels.
    """

    share: float | None = None


class DesignWarning(MediationWarning):
    """The standard errors may be wrong for this design, however many replicates are run.

    A method that was named may not suit few clusters, or an effect may rest on one. Replicate
    weights may belie their method, or a jackknife be of something that is not smooth.

    Attributes
    ----------
    clusters : int
        Their number, if they are few.
    ratio : float
        The standard errors over the right ones, if replicate weights show it.
    """

    clusters: int | None = None
    ratio: float | None = None


class BootstrapWarning(MediationWarning):
    """The replicates are too few for the interval, or many of them failed or lost a level.

    Attributes
    ----------
    replicates : int
        How many there are.
    affected : int
        How many of them failed, or lost the level.
    """

    replicates: int | None = None
    affected: int | None = None


class PoolingWarning(MediationWarning):
    """The fits given to :func:`pool` do not look like those of imputations of one sample."""
