"""The functions that a formula may call: formulaic's, mended to mean what they do in patsy."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform
from formulaic.transforms.contrasts import TreatmentContrasts


def _extended_spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """A B-spline that goes on past its knots, where transported values may land."""
    return basis_spline(x, *args, _state=_state, **{"extrapolation": "extend", **options})


def _continuous(*_: Any, **__: Any) -> None:
    raise ValueError("continuous() marks the treatment, and goes around all of it")


def _exp10(x: Any) -> Any:
    return 10.0**x


@dataclass(frozen=True)
class _Sum:
    """Deviations from the mean level, with any one left out."""

    omit: Any = -1


def _labels(data: Any, contrast: Any = None, levels: Any = None, **options: Any) -> Any:
    """C(), in which a contrast may give its level by position."""
    contrast, known = options.pop("contrasts", contrast), levels
    if known is None and isinstance(getattr(data, "dtype", None), pd.CategoricalDtype):
        known = data.dtype.categories

    def level(given: Any) -> Any:
        by_position = known is not None and isinstance(given, int) and given not in list(known)
        return known[given] if by_position else given

    if isinstance(contrast, TreatmentContrasts):
        contrast = TreatmentContrasts(base=level(contrast.base))
    elif contrast is _Sum or (
        isinstance(contrast, _Sum) and (known is None or contrast.omit == -1)
    ):
        contrast = TRANSFORMS["Sum"]
    elif isinstance(contrast, _Sum):
        omitted = np.array([each == level(contrast.omit) for each in known], dtype=float)
        contrast = {
            f"S.{k}": np.equal(list(known), k) - omitted for k in known if k != level(contrast.omit)
        }
    return TRANSFORMS["C"](data, contrast, levels=levels, **options)


def _tensor(*bases: Any, constraints: Any = None) -> dict[int, Any]:
    """te(): every product of one column from each basis. The intercept is seen to elsewhere."""
    sides = [[x for k, x in each.items() if not str(k).startswith("__")] for each in bases]
    return dict(enumerate(map(math.prod, itertools.product(*sides))))


FUNCTIONS: dict[str, Any] = {
    **{name: f for name, f in TRANSFORMS.items() if name not in ("lag", "hashed", "Q")},
    "bs": stateful_transform(_extended_spline),
    "te": _tensor,
    "C": _labels,
    "ordered": _labels,
    "Sum": _Sum,
    "continuous": _continuous,
    "exp10": _exp10,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "pd": pd,
}
