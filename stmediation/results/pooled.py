"""The fits to several imputed frames, as one."""

from typing import Any

from stmediation.inference.pooling import Pooled
from stmediation.results.split import Split


class PooledResult(Split):
    """Effects over several imputations, from :func:`pool`. Its intervals and tests use the t law.

    Its methods, such as ``by`` and ``distribution``, are run on each fit and then pooled.

    Attributes
    ----------
    nobs : int
        The rows of one frame.
    """

    _inference: Pooled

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
