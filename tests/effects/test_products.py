"""The correction of subsamples for products of errors, against theory and plain computation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import Functional, Scale
from stmediation.effects.keys import Key, Kind
from stmediation.effects.products import DampedOutcome, with_products
from stmediation.estimands.interventional import InterventionalEffects
from tests.helpers import point, same


def study(n=3000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.integers(2, size=n), "g": rng.integers(40, size=n)})
    data["k"] = rng.binomial(3, 0.3 + 0.2 * data.a)
    data["c"] = rng.integers(4, size=n)
    cell_effects = rng.normal(size=(2, 4, 4))[data.a, data.k, data.c]
    data["y"] = data.k + cell_effects + np.sin(data.g) + rng.normal(size=n)
    return data.assign(event=1 * (data.y > 1))


DESIGNS = {
    "cells": ("y ~ a | C(c)", {}),
    "a logit": ("event ~ a | C(c)", {}),
    "absorbed levels": ("y ~ a | c | g", {}),
    "separate fits": ("y ~ a | c", {"slopes": "separate", "population": "all"}),
}


@pytest.mark.filterwarnings("ignore::stmediation.MediationWarning")
@pytest.mark.parametrize("design", DESIGNS)
def test_the_gradient_is_the_effects_derivative_in_the_outcomes_parameters(design):
    """Against central differences, within two subgroups."""
    formula, options = DESIGNS[design]
    fit = point(study(), formula, "k", **options)._analysis.fit
    halves = np.arange(fit.sample.nobs) % 2 == np.arange(2)[:, None]
    fit = fit.asking(replace(fit.estimator.functional, subgroups=halves))
    damped, rng = DampedOutcome.of(fit, 0.2), np.random.default_rng(1)

    for owner, surface in damped._surfaces.items():
        step = 1e-5 * rng.normal(size=len(surface.parameters))

        def effects(sign, surface=surface, step=step):
            moved = surface.with_parameters(surface.parameters + sign * step)
            fits = fit.model.outcome.fits.items()
            means = {level: moved if each is surface else each for level, each in fits}
            return fit.with_means(means).estimate.values

        up, down = effects(1), effects(-1)
        for key, gradient in damped._gradients[owner].items():
            same(1e5 * gradient @ step, 1e5 * (up[key] - down[key]) / 2, 1e-6)


def test_both_corrections_are_one_when_the_outcome_is_linear_in_its_parameters():
    fit = point(study(), "y ~ a | C(c)", "k")._analysis.fit
    weights, scale = 1.0 * (np.random.default_rng(2).random(fit.sample.nobs) < 0.5), 0.3

    (values, _), products = with_products(Fit(fit.estimator, None, fit.model), weights)
    damped = DampedOutcome.of(fit, scale)(weights).values

    for key in (key for key in values if not key.is_share):
        same(damped[key], values[key] - (1 - scale) * products[key])
    assert abs(products[Key(Kind.INDIRECT, "k")]) > 1e-4


@pytest.mark.filterwarnings("ignore::stmediation.MediationWarning")
def test_only_plain_averages_of_the_default_model_have_a_gradient():
    data = study(400).assign(m=lambda d: d.k + np.sin(d.index))
    result = point(data, "y ~ a", "m ~ k")
    fit = result._analysis.fit
    redrawing = InterventionalEffects(("m",)).contrasts(fit)[0]
    functionals = [
        Functional({(0,): redrawing}),
        replace(fit.estimator.functional, scale=Scale.MEANS),
    ]

    assert DampedOutcome.of(fit, 0.2)
    assert not any(DampedOutcome.of(fit.asking(each), 0.2) for each in functionals)
    assert not DampedOutcome.of(point(data, "y ~ a", "k", outcome="ols")._analysis.fit, 0.2)


@pytest.mark.slow
def test_an_idle_mediators_default_error_is_the_full_bootstraps():
    """Uncorrected it is twice as large. Each error is of 1,000 products, and so errs by 4%."""
    rng, n = np.random.default_rng(3), 100_000
    data = pd.DataFrame({"a": rng.integers(2, size=n), "z": rng.integers(3, size=n)})
    model = stm.Mediation("y ~ a", "z", data.assign(y=data.a + rng.normal(size=n)))

    fast, full = (model.fit(bootstrap=kind, rng=0).bse["indirect"] for kind in ("auto", "full"))

    assert fast == pytest.approx(full, rel=0.15)
