"""The checks that every fit is put through, and what they find.

A finding is a warning, or an error if it condemns a default. Neither is raised here: the caller
passes them to `warnings_or_raise`. They come one at a time, so an error spares the later checks.
"""

from collections.abc import Callable, Iterator

import pandas as pd

from stmediation.checks.misfit import (
    check_joint_labels,
    check_outcome_model,
    check_transport,
    misfit_table,
)
from stmediation.checks.overlap import check_overlap, check_untreated_range
from stmediation.checks.two_way import check_two_way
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
    for arm, view in fit.views.items():
        for check, findings in _checks_of_pair(view, spec).items():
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


def _checks_of_pair(fit: Fit, spec: Specification) -> dict[str, Iterator[Finding]]:
    """By check, the findings for one pair of levels."""
    misfits = {name: (event, misfit_table(event)) for name, event in fit.events.items()}

    def first_over_events(
        check: Callable[[Fit, pd.DataFrame], Iterator[Finding]],
    ) -> Iterator[Finding]:
        """The first finding of a check, over the binary events of a categorical outcome."""
        for name, (event, misfit) in misfits.items():
            for finding in check(event, misfit):
                if name is not None and isinstance(finding, MediationWarning):
                    finding = finding._with(f"This is for the event {name}.")
                yield finding
                return

    return {
        "overlap": check_overlap(fit),
        "outcome": first_over_events(check_outcome_model),
        "labels": check_joint_labels(fit),  # before the transport's check, since it names the cause
        "transport": first_over_events(lambda event, misfit: check_transport(event, spec, misfit)),
    }
