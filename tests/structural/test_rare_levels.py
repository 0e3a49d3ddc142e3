"""A covariate's level that one group lacks. The expected values are the simulated truths."""

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from tests.helpers import point, prose, same, warns

LINEAR = {"outcome": "ols", "transport": "shift"}


def sites(count, stray_rows):
    """The treatment moves m by 2 in the odd sites, which have few controls. Returns the effect too.

    So many treated rows are at a site of their own.
    """
    rng = np.random.default_rng(0)
    site = rng.integers(count, size=4000)
    a = 1 * (rng.random(4000) < np.where(site % 2, 0.6, 0.15))
    move = 2.0 * (site % 2)
    m = a * move + rng.normal(size=4000)
    site[np.flatnonzero(a)[:stray_rows]] = count
    data = pd.DataFrame({"a": a, "site": np.char.add("s", site.astype(str)), "m": m})
    return data.assign(y=rng.normal(m)), move[a == 0].mean()


@pytest.mark.parametrize("options", [{}, LINEAR])
@pytest.mark.parametrize("count", [2, 14])
def test_one_stray_row_leaves_the_effect_as_it_was(count, options):
    before, after = (point(sites(count, k)[0], "y ~ a | site", "m", **options) for k in (0, 1))
    same(after.params["indirect"], before.params["indirect"], 0.01)  # its error is 0.05
    assert "do not overlap in 'site'" in prose(after)


@pytest.mark.parametrize(("count", "options"), [(2, {}), (2, LINEAR), (14, {})])
def test_a_whole_site_of_treated_rows_leaves_the_others_their_own_effects(count, options):
    data, truth = sites(count, 200)
    with warns(stm.OverlapWarning, ["site"]):
        result = point(data, "y ~ a | site", "m", **options)
    assert result.params["indirect"] == pytest.approx(truth, abs=0.15)  # three errors
