"""How a fit is aimed at the averages that are reported.

Shrinking is best for each unit's prediction. But an average over the units has less noise than any
one of them and just as much bias, so in a large sample the bias would come to dominate it.

A few terms decide the averages: the treatment's own, which give each group its observed
frequencies, and the balancing ones. Their score equations are those of the doubly robust estimator
(van der Laan and Rubin, 2006). So with n rows their penalties are divided by

    1 + (n / 1000)^2.
"""

_ROWS = 1000  # where bias begins to show beside sampling error, on the benchmarks' real populations


def undersmoothing(rows: float) -> float:
    """Return that divisor for so many effective rows. It is 1.25 for 500, and 10 for 3,000."""
    return 1 + (rows / _ROWS) ** 2
