"""Staggered adoption: units take up a treatment at different times, and keep it.

Read `study` first, which is the `Identification`. `timing` finds each unit's cohort, `imputation`
has the structural model, and `treated_laws` the mediators' laws under treatment.
"""
