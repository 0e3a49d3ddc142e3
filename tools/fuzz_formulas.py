"""Try random formulas and DAGs: each must give a fitted model or a MediationError.

python tools/fuzz_formulas.py [seconds] [seed]
"""

import random
import sys
import time
import traceback
import warnings

import numpy as np
import pandas as pd

import stmediation as stm

NAMES = ["y", "a", "m", "k", "g", "c", "firm", "date", "`my col`", "my col", "M", "z", "np", "C"]
SYMBOLS = r"""~ + - * : / | ^ ** := ; # , . ( ) [ ] { } ` ' " = == > 0 1 2 -1 0.5 %in% \ é -> <-"""
CALLS = "C( I( ordered( Q('m') bs( cr( te( center( np.log( df=4 poly( Treatment(1) Sum( pd.cut("
METHODS = ".dt.year .str.len() .mean() .shift() .groupby(firm) .fillna(0) .astype(str) lambda None"
PIECES = [*NAMES, "\n", *SYMBOLS.split(), *CALLS.split(), *METHODS.split()]
FORMULAS = [
    "y ~ a",
    "y ~ a | c + C(g)",
    "y ~ a | 1 | firm + g^k",
    "I(y > 0) ~ I(c > 0) | date.dt.month",
    "y ~ a | c.groupby(firm).shift() + C(g):c | g",
]
DAGS = ["m", "k ~ m; C(g) ~ m + k", "z := m * k; y ~ z + bs(m, df=4)", "m + k ~ I(c**2) + `my col`"]


def frame() -> pd.DataFrame:
    """Return a small frame with a column of each kind."""
    rng = np.random.default_rng(0)
    rows = np.arange(120)
    data = pd.DataFrame(rng.normal(size=(120, 4)), columns=["y", "m", "c", "my col"])
    return data.assign(
        a=rows % 2,
        k=rng.integers(3, size=120),
        g=rng.choice(list("pqr"), 120),
        firm=rows // 12,
        date=pd.date_range("2020", periods=120),
    )


def mutate(text: str, rng: random.Random) -> str:
    """Return the text with a few pieces put in, and a few characters taken out."""
    for _ in range(rng.choice([0, 1, 1, 2, 3, 6])):
        start = rng.randint(0, len(text))
        stop = start + rng.choice([0, 0, 1, 3])
        piece = rng.choice([*PIECES, "", ""])
        piece = rng.choice([piece, f" {piece} ", f" + {piece}", f" + {piece}{rng.choice(NAMES)})"])
        text = text[:start] + piece + text[stop:]
    return text


def main(seconds: float = 180, seed: int = 0) -> int:
    """Print each kind of crash once, and return 1 if there was any."""
    warnings.simplefilter("ignore")
    data = frame()
    rng = random.Random(seed)
    deadline = time.monotonic() + seconds
    tried = fitted = 0
    places = set()
    while time.monotonic() < deadline:
        formula = rng.choice(FORMULAS)
        dag = rng.choice(DAGS)
        if rng.random() < 0.5:
            formula = mutate(formula, rng)
        else:
            dag = mutate(dag, rng)
        tried += 1
        try:
            model = stm.Mediation(formula, dag, data)
            if formula not in FORMULAS or dag not in DAGS:
                str(model.fit(n_boot=0))
            fitted += 1
        except stm.MediationError:
            pass
        except Exception as error:
            place = str(traceback.extract_tb(error.__traceback__)[-1])
            if place not in places:
                places.add(place)
                print(f"{formula!r}, {dag!r}: {error!r} at {place}", flush=True)
    print(f"{tried:,} tried, {fitted:,} gave a model, {len(places)} kinds of crash")
    return int(bool(places))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
