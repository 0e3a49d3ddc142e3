"""What can be asked only of the split of the mean: of one fit's, or of several pooled."""

from typing import Any

from stmediation.errors import MediationError
from stmediation.formula.brackets import split_outside
from stmediation.formula.expression import Expression
from stmediation.formula.names import Names
from stmediation.formula.scope import callers_scope
from stmediation.results.estimates import Estimates


class Split(Estimates):
    """The direct and indirect effects on the mean, which are averages of the units' own."""

    def project(self, terms: str, effect: str = "indirect", *, n_boot: int | None = None) -> Any:
        """The weighted least-squares regression of the units' effects on some terms.

        The models are first refitted with the terms as covariates, which are taken to precede the
        treatment. Their products with the treatment and with the mediators are not shrunk. A term
        in a mediator, the treatment or the outcome is only a regressor, at its observed values.

        Parameters
        ----------
        terms : str
            Columns of the data, as on the right of a formula: ``"age + C(sex)"``. They need not
            be in the model.
        effect : str
            A column of ``unit_effects``.
        n_boot : int, optional
            The number of replicates. By default that of the fit, whose resamples they use.

        Returns
        -------
        Estimates
            With statsmodels' labels. The slopes are indices of moderated mediation.

        References
        ----------
        Hayes (2015).

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.load_compas()
        >>> result = stm.Mediation("recid ~ race | sex", "age", data).fit(n_boot=0)
        >>> result.project("C(sex)").params.index.tolist()
        ['Intercept', 'C(sex)[T.Male]']
        """
        if not isinstance(terms, str) or len(split_outside(terms, "~")) > 1:
            raise MediationError(
                f"project takes terms alone, such as 'age + C(sex)'; got {terms!r}."
            )
        frame = self._analyses[0].dataset.frame
        scope = Expression(terms, Names(frame.columns, len(frame), callers_scope())).scope
        return self._ask("project", n_boot, projection=(terms, effect), scopes=(scope,))
