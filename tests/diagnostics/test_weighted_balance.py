"""Balance under sampling weights."""

import pytest
from scipy import stats

from tests.helpers import point, same, toy


@pytest.mark.filterwarnings("ignore::stmediation.MediationWarning")  # a shift misses the shape
def test_balance_under_whole_weights_is_scipys_distance_between_the_repeated_rows():
    data = toy(seed=1)
    data["w"] = 1 + 3 * (data.m > 0.5)
    result = point(data, "y ~ a", "m", outcome="ols", transport="shift", weights="w")
    control, treated = data[data.a == 0], data[data.a == 1]
    target = treated.m.repeat(treated.w)

    balance = result.diagnostics().balance.loc["m"]

    for column, values in {"before": control.m, "after": result.counterfactuals.m}.items():
        same(balance[column], stats.ks_2samp(values.repeat(control.w), target).statistic)
