"""Student's t law, which is the normal law when the degrees of freedom are infinite."""

from typing import Any

import numpy as np
from scipy import special


def t_quantile(df: Any, level: Any) -> Any:
    """The value that has this probability below it. The arguments broadcast."""
    finite = special.stdtrit(np.minimum(df, 1e12), level)
    return np.where(np.isinf(df), special.ndtri(level), finite)


def t_cdf(df: Any, x: Any) -> Any:
    """The probability of x or less. The arguments broadcast."""
    finite = special.stdtr(np.minimum(df, 1e12), x)
    return np.where(np.isinf(df), special.ndtr(x), finite)
