"""
Castle laws and homicide
========================

From 2005 to 2009, 21 states of the USA widened the right to use lethal force in self-defence. Cheng
and Hoekstra (2013) found that homicides rose. Did that run through changes in policing or in
imprisonment? Their data come with ``causaldata`` (``pip install causaldata``).
"""

import matplotlib.pyplot as plt
from causaldata import castle

import stmediation as stm

names = {"sid": "state", "l_homicide": "homicide", "l_police": "police", "l_prisoner": "prisoners"}
data = castle.load_pandas().data[[*names, "year", "post", "popwt"]].rename(columns=names)

# %%
# The split
# ---------
# The outcome and both mediators are logs of rates. The states passed their laws in different years,
# so the treatment is ``staggered()``.

formula = "homicide ~ staggered(post) | 1 | state + year"
model = stm.Mediation(formula, "prisoners ~ police", data, weights="popwt")
result = model.fit(n_boot=499, rng=0)
print(result)

# %%
# Year by year
# ------------
# Before a law, the estimates are placebos. The shaded years rest on few states.

study = result.event_study()
print(f"Placebos: p = {study.pretrend.pvalue:.2f}")
figure = study.plot()

# %%
# The linear imputation
# ---------------------
# Both totals are the one that ``did2s`` gives. Only the split depends on the mediators' models.

print(result.compare().params.round(4))

# %%
# Conclusion
# ----------
# Homicides rose by about 8%, with a wide interval, and the placebos show no earlier trend. Next to
# none of the rise runs through the numbers of police or of prisoners.

plt.show()
