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
# One defendant
# -------------
# Every defendant has effects of his own. This one is 24, has four priors, and is charged with a
# felony. The steps are changes in his *expected* outcome: what he went on to do plays no part.

print(data.loc[2, ["age", "priors", "charge"]])
figure = result.plot("unit", unit=2)

# %%
# All of them
# -----------
# The average of 9 points hides a wide range, from nothing to 25. About half of the defendants have
# an interval that lies below zero, and none has one above.

units = result.units()
print(units.summary())
figure = units.plot()

# %%
# The risk falls most for those with many priors.

print(result.project("age + priors", n_boot=200))

# %%
# How much rests on the ranks
# ---------------------------
# All that assumes that a defendant who is young among the Non-White would be as young among the
# White, and likewise for his priors. If his ranks correlate by only 0.6, the average is the same,
# but the risk would rise for three in ten, and the sign is sure for hardly anyone.

print(result.units(rank_correlation=0.6, n_boot=200).summary())

# %%
# Conclusion
# ----------
# With the White defendants' ages, priors and charges, the others would be charged again 9 points
# less often, which is the whole gap. Age and priors carry nearly all of it. That average does not
# depend on the ranks; for how many the risk falls, and for whom, does. Priors are themselves a
# product of policing, so none of this shows that the system is fair.
