"""Try random formulas, DAGs, terms and hypotheses: each must give an answer or a MediationError.

python tools/fuzz_formulas.py [seconds] [seed]
"""

import random
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import stmediation as stm

NAMES = ["y", "a", "m", "k", "g", "c", "firm", "date", "`my col`", "my col", "M", "z", "np", "C"]
SYMBOLS = r"""~ + - * : / | ^ ** := ; # , . ( ) [ ] { } ` ' " = == > 0 1 2 -1 0.5 %in% \ é -> <-"""
CALLS = "C( I( ordered( Q('m') bs( cr( te( center( np.log( df=4 poly( Treatment(1) Sum( pd.cut("
CALLS += " ,Sum ,Treatment ,Poly ,Diff() levels= continuous( staggered("
METHODS = ".dt.year .str.len() .mean() .shift() .groupby(firm) .fillna(0) .astype(str) lambda None"
PIECES = [*NAMES, "\n", *SYMBOLS.split(), *CALLS.split(), *METHODS.split()]
FORMULAS = [
    "y ~ a",
    "y ~ a | c + C(g)",
    "y ~ a | 1 | firm + g^k",
    "y ~ continuous(np.exp(c)) | C(g, Helmert):I(k > 0)",
    "I(y > 0) ~ I(c > 0) | date.dt.month",
    "y ~ a | c.groupby(firm).shift() + C(g):c | g",
]
DAGS = ["m", "k ~ m; C(g) ~ m + k", "z := m * k; y ~ z + bs(m, df=4)", "m + k ~ I(c**2) + `my col`"]
DAGS += ["m ~ a * k; y ~ I(k > 0):m + C(g, Sum('p')):m"]
TERMS = ["c + C(g, Diff)", "I(c > 0):bs(m, df=3)", "date.dt.month + c.groupby(firm).shift()"]
HYPOTHESES = ["indirect[m] = 2 * direct = -0.5", "(indirect - direct) / 3 = 1e-2, total"]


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


def attempt(rng: random.Random, data: pd.DataFrame, result: Any) -> tuple[Any, Callable[[], Any]]:
    """Return some random text, and the call that takes it."""
    formula, dag, terms = rng.choice(FORMULAS), rng.choice(DAGS), mutate(rng.choice(TERMS), rng)
    hypothesis, slopes = mutate(rng.choice(HYPOTHESES), rng), rng.choice([None, "shared"])
    if rng.random() < 0.5:
        formula = mutate(formula, rng)
    else:
        dag = mutate(dag, rng)

    def fit() -> None:
        model = stm.Mediation(formula, dag, data, slopes=slopes)
        if formula not in FORMULAS or dag not in DAGS:
            str(model.fit(n_boot=0))

    questions = [
        (terms, lambda: result.project(terms, n_boot=0)),
        (terms, lambda: result.by(terms, n_boot=0)),
        (terms, lambda: result.sensitivity(benchmark=terms)),
        (hypothesis, lambda: result.wald_test(hypothesis)),
    ]
    return ((formula, dag, slopes), fit) if rng.random() < 0.6 else rng.choice(questions)


def main(seconds: float = 180, seed: int = 0) -> int:
    """Print each kind of crash once, and return 1 if there was any."""
    warnings.simplefilter("ignore")
    data = frame()
    model = stm.Mediation("y ~ a | c", "m", data, outcome="ols", transport="shift")
    result = model.fit(n_boot=10, rng=0)
    rng = random.Random(seed)
    deadline = time.monotonic() + seconds
    tried = answered = 0
    places = set()
    while time.monotonic() < deadline:
        text, call = attempt(rng, data, result)
        tried += 1
        try:
            call()
            answered += 1
        except stm.MediationError:
            pass
        except Exception as error:
            place = str(traceback.extract_tb(error.__traceback__)[-1])
            if place not in places:
                places.add(place)
                print(f"{text!r}: {error!r} at {place}", flush=True)
    print(f"{tried:,} tried, {answered:,} answered, {len(places)} kinds of crash")
    return int(bool(places))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
