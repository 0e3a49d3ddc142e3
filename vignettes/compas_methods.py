"""
COMPAS: why the paper finds -0.06, and we find -0.09
====================================================

The paper reports an indirect effect of -0.06 and a direct effect of -0.02, so about two thirds
of the gap mediated. The difference from our estimate lies in the outcome model, not the transport.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

import stmediation as stm

# The shallow forest's fit warns that it is poor. This page shows why.
warnings.filterwarnings("ignore", "The outcome model is poor", stm.MediationWarning)

data = stm.datasets.load_compas()


def fit(outcome, n_boot=0):
    dag = "priors ~ age; charge ~ age"
    model = stm.Mediation("recid ~ race", dag, data, control="Non-White", outcome=outcome)
    return model.fit(n_boot=n_boot, rng=0)


# %%
# The paper's table of methods
# ----------------------------
# The paper's outcome model is R's ``randomForest`` with its defaults, which here tries one
# variable at each split and grows small trees. A shallow forest does the same. In the paper's
# names, ``oaxaca`` equals CM, ``forest`` is the method of FPT, ``ot`` is OT, ``sinkhorn`` is SKH,
# and ``transport`` and ``kernel`` are ST.

methods = ["kernel", "ot", "sinkhorn", "forest", "oaxaca"]
shallow = fit(RandomForestRegressor(max_features=1, max_depth=3))
print(shallow.compare(*methods))

# %%
# That brings back about -0.06 under every transport. The paper's SKH and FPT columns total 0.00
# and -0.03, far from the raw gap of -0.086, and are not reproduced. With a forest that tries every
# variable at each split, the methods give about -0.09.

adequate = fit("forest")
print(adequate.compare(*methods))

# %%
# Which is right?
# ---------------
# The shallow forest's predictions are too flat: the outcome rises half as much again as they do,
# where a calibrated model has a slope of one. So moving the mediators moves the prediction too
# little, and what is left over shows up as a direct effect.

control = data[data.race == "Non-White"]
features = np.column_stack([control.age, control.priors, control.charge == "M"])
predicted = shallow.outcome_models["Non-White"].predict(features)
print(f"slope of recid on the prediction: {np.polyfit(predicted, control.recid, 1)[0]:.2f}")

# %%
# The doubly robust estimate is the general check. It is cross-fitted, and corrects its own outcome
# model with that model's residuals. It is five standard errors from -0.06.

logit = fit("logit", n_boot=1000)
check = logit.compare("doubly_robust", "linear_sem", "oaxaca")
print(check.params.join(shallow.params.rename("shallow forest")).head(3).round(4))
print(check.bse.head(3).round(4))
figure = check.plot()

# %%
# The split by mediator
# ---------------------
# Age and priors carry the effect, and the charge almost none, under every outcome model.

fits = {"shallow forest": shallow, "adequate forest": adequate, "logit": logit}
print(pd.DataFrame({name: r.params for name, r in fits.items()}).iloc[3:6].round(3))
figure = logit.plot("units")
plt.show()
