"""
Mediators measured in waves
===========================

A repeated measure is one mediator for each wave, and time orders the DAG. Here a simulated
training programme raises skills once, at the first wave. Skills persist, and they raise the hours
worked in the next wave. Earnings depend on the last wave alone.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import stmediation as stm

rng, n = np.random.default_rng(0), 4000
data = pd.DataFrame({"trained": rng.integers(2, size=n)})
data["skill1"] = 0.6 * data.trained + rng.normal(size=n)
data["hours1"] = -0.3 * data.trained + rng.normal(size=n)  # training takes time from work
for t in (2, 3):
    skill, hours = data[f"skill{t - 1}"], data[f"hours{t - 1}"]
    data[f"skill{t}"] = 0.8 * skill + 0.6 * rng.normal(size=n)
    data[f"hours{t}"] = 0.5 * hours + 0.4 * skill + 0.6 * rng.normal(size=n)
data["earnings"] = 0.2 * data.trained + data.skill3 + 0.5 * data.hours3 + rng.normal(size=n)

dag = [f"skill{t} ~ skill{t - 1}; hours{t} ~ hours{t - 1} + skill{t - 1}" for t in (2, 3)]


def fit(attribution):
    model = stm.Mediation("earnings ~ trained", dag, data, attribution=attribution)
    return model.fit(n_boot=499, rng=0)


# %%
# Where the effect enters, and where it arrives
# ---------------------------------------------
# ``"paths"`` credits each effect to the first mediator on its path, so it finds the wave at which
# the programme acts. ``"sequential"`` credits the mediator that enters the outcome. The truth for
# ``"paths"`` is the sum of the products of coefficients.

paths, sequential = fit("paths"), fit("sequential")
truth = {
    "indirect[skill1]": 0.6 * (0.8 * 0.8 + 0.5 * (0.8 * 0.4 + 0.4 * 0.5)),
    "indirect[hours1]": -0.3 * 0.5 * 0.5 * 0.5,
}
table = paths.summary_frame()[["estimate", "lower", "upper"]].iloc[3:-1]
table = table.assign(truth=pd.Series(truth), sequential=sequential.params).fillna(0)
print(table.round(3))
figure = paths.plot("dag")

# %%
# A treatment in every wave
# -------------------------
# Now a second course is offered, and those with low skills take it. Skills after the first course
# confound the second, and also carry the first one's effect. A regression that omits them is
# confounded, and one that holds them fixed blocks that effect. Both courses together are worth
# 0.2 + 0.6 * 0.8 + 0.5 + 0.2 = 1.38, of which 0.4 does not run through skills.

data["again"] = 1 * (rng.logistic(size=n) > data.skill1)
data["skill2"] = 0.8 * data.skill1 + 0.5 * data.again + 0.6 * rng.normal(size=n)
data["earnings"] = 0.2 * (data.trained + data.again) + data.skill2 + rng.normal(size=n)
for given in ("", " + skill1"):
    slopes = smf.ols(f"earnings ~ trained + again{given}", data).fit().params
    print(f"Regression on the courses{given}: {slopes.trained + slopes.again:.2f}")

# %%
# The second course is a node like any other. We set it in each world.

model = stm.Mediation("earnings ~ trained", "again ~ skill1; skill2 ~ skill1 + again", data)
result, held = model.fit(n_boot=499, rng=0), dict.fromkeys(["skill1", "skill2"], stm.policy.Held())
for name, rules in {"both courses against none": {}, "with skills held": held}.items():
    regime = result.intervene(control={"again": 0}, treated={"again": 1, **rules})
    print(name, regime.summary_frame().loc["gap", ["estimate", "lower", "upper"]].round(2).tolist())

# %%
# Conclusion
# ----------
# With time in the DAG, ``"paths"`` finds the wave at which a programme acts. ``intervene`` finds
# the effect of a whole regime where both regressions miss it.

plt.show()
