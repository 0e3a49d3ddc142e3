"""
COMPAS: the racial gap in recidivism
====================================

In ProPublica's data, White defendants are charged again within two years 8.6 points less often
than the others. How much of that gap goes with their age, their prior offences and the degree of
their charge? Race is not assigned, so the answer describes the gap; it is not a causal effect.
"""

import stmediation as stm

data = stm.datasets.load_compas()
model = stm.Mediation("recid ~ race", "priors ~ age; charge ~ age", data, control="Non-White")
result = model.fit(rng=0)
print(result.summary())

# %%
# The three mediators account for about the whole gap, and age for the largest part. The classical
# decompositions agree.

print(result.compare())

# %%
# Each plot is a matplotlib Figure; keep one with ``figure.savefig("name.pdf")``.

figure = result.plot("dag")

# %%
# After transport the Non-White defendants have the White defendants' mediators.

figure = result.plot("transport")

# %%
# Conclusion
# ----------
# With the White defendants' ages, priors and charges, the others would be charged again 9 points
# less often, which is the whole gap. Age and priors carry nearly all of it. Priors are themselves
# a product of policing, so this does not show that the system is fair.
