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
PIECES = [
    *NAMES,
    *[
        "~",
        "+",
        "-",
        "*",
        ":",
        "/",
        "|",
        "^",
        "**",
        ":=",
        ";",
        "\n",
        "#",
        ",",
        ".",
        "(",
        ")",
        "[",
        "]",
        "{",
        "}",
        "`",
        "'",
        '"',
        "=",
        "==",
        ">",
        "0",
        "1",
        "2",
        "-1",
        "0.5",
        "%in%",
        "\\",
        "é",
        "->",
        "<-",
    ],
    *("C(", "I(", "ordered(", "Q('m')", "bs(", "cr(", "te(", "center(", "np.log(", "df=4", "poly("),
    *("Treatment(1)", "Sum(", ".dt.year", ".str.len()", ".mean()", "pd.cut(", "lambda", "None"),
]
FORMULAS = [
    "y ~ a",
    "y ~ a | c + C(g)",
    "y ~ a | 1 | firm + g^k",
    "I(y > 0) ~ I(c > 0) | date.dt.month",
]
DAGS = ["m", "k ~ m; C(g) ~ m + k", "z := m * k; y ~ z + bs(m, df=4)", "m + k ~ I(c**2) + `my col`"]


def frame() -> pd.DataFrame:
    rng, rows = np.random.default_rng(0), np.arange(120)
    numbers = {name: rng.normal(size=120) for name in ("y", "m", "c", "my col")}
    labels = {"a": rows % 2, "k": rng.integers(3, size=120), "g": rng.choice(list("pqr"), 120)}
    return pd.DataFrame(
        numbers | labels | {"firm": rows // 12, "date": pd.date_range("2020", periods=120)}
    )


def mutate(text: str, rng: random.Random) -> str:
    for _ in range(rng.choice([0, 1, 1, 2, 3, 6])):
        at, piece = rng.randint(0, len(text)), rng.choice([*PIECES, "", ""])
        piece = rng.choice([piece, f" {piece} ", f" + {piece}", f" + {piece}{rng.choice(NAMES)})"])
        text = text[:at] + piece + text[at + rng.choice([0, 0, 1, 3]) :]
    return text


def main(seconds: float = 180, seed: int = 0) -> int:
    warnings.simplefilter("ignore")
    data, rng, end = frame(), random.Random(seed), time.monotonic() + seconds
    tried, fitted, crashes = 0, 0, set()
    while time.monotonic() < end:
        formula, dag = rng.choice(FORMULAS), rng.choice(DAGS)
        formula, dag = (
            (mutate(formula, rng), dag) if rng.random() < 0.5 else (formula, mutate(dag, rng))
        )
        tried += 1
        try:
            model = stm.Mediation(formula, dag, data)
            if formula not in FORMULAS or dag not in DAGS:
                str(model.fit(n_boot=0))
            fitted += 1
        except stm.MediationError:
            pass
        except Exception as error:
            if (where := str(traceback.extract_tb(error.__traceback__)[-1])) not in crashes:
                crashes.add(where)
                print(f"{formula!r}, {dag!r}: {error!r} at {where}", flush=True)
    print(f"{tried:,} tried, {fitted:,} gave a model, {len(crashes)} kinds of crash")
    return bool(crashes)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
