"""The checks that every fit is put through, and what they find.

A finding is a warning, or an error if it condemns a default. Neither is raised here: the caller
passes them to `warnings_or_raise`. They come one at a time, so an error spares the later checks.
"""

from collections.abc import Callable, Iterator

from stmediation.checks.first_look import rough_propensity
from stmediation.checks.misfit import (
    Misfit,
    MisfitFinder,
    check_joint_labels,
    check_outcome_model,
    check_transport,
)
from stmediation.checks.overlap import Supports, check_overlap, check_untreated_range
from stmediation.checks.two_way import check_two_way
from stmediation.data.needs import Need
from stmediation.data.treatment import Level, as_written, listed_levels
from stmediation.effects.estimator import Fit
from stmediation.errors import MediationError
from stmediation.formula.specification import Specification
from stmediation.warning import Finding, MediationWarning


def check_fit(fit: Fit, spec: Specification) -> Iterator[Finding]:
    """The findings of all the checks."""
    yield from check_two_way(fit)
    yield from check_pairs(fit, spec)


def check_pairs(fit: Fit, spec: Specification) -> Iterator[Finding]:
    """The findings for each pair of levels. Each check reports one pair, and names the rest."""
    if fit.sample.sharing.imputed:  # the checks below compare two groups' models
        yield from check_untreated_range(fit)
        return
    by_check: dict[str, dict[Level | None, list[MediationWarning]]] = {}
    checks_of = _PairChecks(fit, spec)
    for arm, view in fit.views.items():
        for check, findings in checks_of(view).items():
            for finding in findings:
                if isinstance(finding, MediationError):
                    yield finding
                else:
                    by_check.setdefault(check, {}).setdefault(arm, []).append(finding)

    for by_arm in by_check.values():
        arm, *others = sorted(by_arm, key=lambda arm: by_arm[arm][0]._minor)  # minor ones last
        if arm is None:
            yield from by_arm[arm]
            continue
        also = f", and much the same holds for {listed_levels(others)}" if others else ""
        where = f"This is for {fit.sample.treatment.name} = {as_written(arm)}{also}."
        yield from (each._with(where) for each in by_arm[arm])


class _PairChecks:
    """The checks of any pair of a fit's levels, with the work that the pairs share."""

    def __init__(self, fit: Fit, spec: Specification) -> None:
        self._spec, self._rough = spec, rough_propensity(fit)
        self._misfit_of, self._supports = MisfitFinder(fit.sample), Supports(fit.sample)

    def __call__(self, fit: Fit) -> dict[str, Iterator[Finding]]:
        """By check, the findings for one pair of levels."""
        spec, rough = self._spec, self._rough
        if Need.SELECTION_ON_OBSERVABLES not in fit.offer:  # which the misfit's errors assume
            return {"overlap": check_overlap(fit, self._supports, rough)}
        misfits = {name: self._misfit_of(event, rough) for name, event in fit.events.items()}

        def first_over_events(
            check: Callable[[Fit, Misfit], Iterator[Finding]],
        ) -> Iterator[Finding]:
            """The first finding of a check, over the binary events of a categorical outcome."""
            for name, event in fit.events.items():
                for finding in check(event, misfits[name]):
                    if name is not None and isinstance(finding, MediationWarning):
                        finding = finding._with(f"This is for the event {name}.")
                    yield finding
                    return

        return {
            "overlap": check_overlap(fit, self._supports, rough),
            "outcome": first_over_events(check_outcome_model),
            "labels": check_joint_labels(fit),  # before the transport's, since it names the cause
            "transport": first_over_events(
                lambda each, misfit: check_transport(each, spec, misfit)
            ),
        }
