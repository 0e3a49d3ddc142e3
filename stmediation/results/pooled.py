"""The fits to several imputed frames, as one."""

from typing import Any

from stmediation.inference.pooling import PooledInference
from stmediation.results.split import Split


class PooledResult(Split):
    """Effects over several imputations, from :func:`pool`. Its intervals and tests use the t law.

    Its methods, such as ``by`` and ``distribution``, are run on each fit and then pooled.

    Attributes
    ----------
    nobs : int
        The rows of one frame.

    References
    ----------
    Rubin (1987); Barnard and Rubin (1999).

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> fits = []
    >>> for seed in range(3):  # each fills ten missing values with draws from the others
    ...     draws = data["x1"].iloc[10:].sample(10, random_state=seed)
    ...     imputed = data.assign(x1=[*draws, *data["x1"].iloc[10:]])
    ...     model = stm.Mediation("y ~ a", "x1", imputed, outcome="ols", transport="shift")
    ...     fits.append(model.fit(n_boot=20, rng=seed))
    >>> bool(0 < stm.pool(fits).missing_information["indirect"] < 1)
    True
    """

    _inference: PooledInference

    @property
    def df(self) -> Any:
        """Each effect's degrees of freedom, after Barnard and Rubin."""
        return self._shaped(self._inference.df)

    @property
    def missing_information(self) -> Any:
        """The share of the information on each effect that the missing values took."""
        return self._shaped(self._inference.missing_information)

    def _title(self, column: tuple[Any, ...]) -> str:
        return f"Effects on {self.endog_names}, pooled over imputations"
