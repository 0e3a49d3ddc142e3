"""One model fitted to one frame, of which any estimand can be asked."""

from collections.abc import Hashable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from stmediation.checks.findings import check_pairs
from stmediation.data.frame import Frame
from stmediation.data.missing import read_as_is
from stmediation.data.needs import Need
from stmediation.data.treatment import find_level
from stmediation.effects.estimator import Fit
from stmediation.effects.options import Options
from stmediation.effects.replicates import statistic_of_fit, suited_to
from stmediation.errors import MediationError, check_count
from stmediation.formula.names import Names
from stmediation.formula.specification import Specification
from stmediation.identification.dataset import Dataset, Selection
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler
from stmediation.inference.schemes import MAX_REPLICATES
from stmediation.report.outline import Outline
from stmediation.warning import in_full, warn_now, warnings_or_raise


@dataclass(frozen=True)
class Analysis:
    """A fit with its data, its resampler and its replicates.

    `inference` and `warnings` are those of the natural effects, which ``fit()`` estimates. `notes`
    has the findings on the data and the sampling design that no warning gave in full.
    """

    options: Options  # as the user gave them, with no default filled in
    dataset: Dataset
    fit: Fit
    resampler: Resampler
    inference: Inference
    warnings: list[str]
    notes: list[str]
    cache: dict[Hashable, Any] = field(default_factory=dict, init=False)  # of reused replicates

    @cached_property
    def outline(self) -> Outline:
        return Outline.of(self.fit)

    def branch(self) -> Self:
        """A copy that may read more columns of the frame, without adding them to this pickle."""
        analysis = copy(self)
        vars(analysis)["dataset"] = self.dataset.branch()
        return analysis

    def resamples(self, n_boot: int | None) -> Resampler:
        """The fit's resampler, with `n_boot` replicates if given. The first ones never change."""
        if n_boot is None:
            return self.resampler
        check_count("n_boot", n_boot, 0, MAX_REPLICATES)
        return self.resampler.times(int(n_boot))

    def comparing(self, treated: Any, control: Any) -> Self:
        """The same analysis, for two of its levels as the user names them."""
        self.fit.offer.require("contrast()", Need.OTHER_CONTRASTS)
        treatment = self.fit.sample.treatment
        levels = treatment.comparable
        control = levels[0] if control is None else control
        control = levels[find_level(control, levels, "control", treatment.name)]
        treated = levels[find_level(treated, levels, "treated", treatment.name)]
        if control == treated:
            raise MediationError(f"control and treated are both {control!r}. Name two levels.")

        fit = self.fit.comparing(control, treated)
        warnings = warnings_or_raise(check_pairs(fit, self.dataset.spec))
        resampler = suited_to(self.resampler, fit)
        arms = [pair.arm for pair in treatment.pairs if pair.levels == (control, treated)]
        if arms:  # the pair has been estimated already
            positions = [k for k, key in enumerate(self.fit.estimate.values) if key.arm == arms[0]]
            inference = self.inference.at(np.array(positions))
        else:
            warn_now(*warnings)
            inference = resampler.infer(statistic_of_fit(fit), "the contrast")
        checks = in_full(warnings)
        return replace(self, fit=fit, resampler=resampler, inference=inference, warnings=checks)


def read_dataset(options: Options, frame: Frame, scope: Mapping[str, Any], **rows: Any) -> Dataset:
    """Read the frame as these options say, and check them against it."""
    names = Names(frame.columns, len(frame), scope)
    spec = Specification(options.formula, options.dag, names, options.instruments)
    weights = None if options.weights is None else frame.vector(options.weights, "weights")
    exposure = None if options.exposure is None else frame.vector(options.exposure, "exposure")
    vectors = [str(each.name) for each in (weights, exposure) if each is not None]
    as_is = read_as_is(options.as_is, frame, [spec.decode(spec.formula.outcome), *vectors])
    selection = Selection(
        options.control,
        options.treated,
        options.missing,
        weights,
        options.apart,
        options.slopes,
        as_is,
        exposure,
        **rows,
    )
    dataset = Dataset(spec, frame, selection)
    check_options(options, dataset)
    return dataset


def check_options(options: Options, dataset: Dataset) -> None:
    """Refuse options that do not suit the sample, and warn of any rows that were dropped."""
    with dataset.missing.explaining_errors():
        study = dataset.identification, dataset.sample
        options.settled(*study).check(*study)
    dataset.warn_of_dropped_rows()
