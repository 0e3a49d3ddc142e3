"""
Three mediators of mixed types
==============================

The paper's second simulation has two numeric mediators, a third with three labels below them,
and a binary outcome. The simulator gives each unit's true counterfactual.
"""

import warnings

import matplotlib.pyplot as plt
import pandas as pd

import stmediation as stm

# The groups are far apart by design; the summary repeats the warning. The paper's own
# transport, further down, also draws one.
warnings.filterwarnings("ignore", "Poor overlap|The moved units", stm.MediationWarning)

made = stm.datasets.simulate_mixed(2000, 1000, rng=0)
result = stm.Mediation(made.formula, made.dag, made.data).fit(rng=0)
print(result)
print(result.conf_int().head(3).assign(truth=made.effects).round(3))
figure = result.plot("transport")

# %%
# Unit by unit
# ------------
# The paper's own estimators are ``"kernel"`` for numbers and ``"simplex"`` for labels. All the
# methods meet the shares of the labels, but the simplex does not look at a unit's own label, and so
# changes more of them.

control = made.data[made.data.a == 0]
truth = made.counterfactuals.loc[control.index]
transports = {
    "auto": "auto",
    "the paper's": {"x1": "kernel", "x2": "kernel", "x3": "simplex"},
    "joint": "ot",
}
tables = {"truth": truth}
for name, transport in transports.items():
    model = stm.Mediation(made.formula, made.dag, made.data, transport=transport)
    tables[name] = model.fit(n_boot=0).counterfactuals
scores = {
    name: {
        "RMSE of x2": ((x.x2 - truth.x2) ** 2).mean() ** 0.5,
        "labels changed": (x.x3 != control.x3).mean(),
        **x.x3.value_counts(normalize=True).sort_index(),
    }
    for name, x in tables.items()
}
print(pd.DataFrame(scores).round(3))

# %%
# Overlap
# -------
# Many counterfactuals lie where there is no control unit, so the intervals of the indirect and
# direct effects are wide, and hold only because the logit is the true model.

figure = result.plot("overlap")
plt.show()
