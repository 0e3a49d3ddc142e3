"""Record a release's documented names and examples. Run it where that release is importable:

PYTHONPATH=checkout python tests/release/record.py checkout tests/release/pin.json
"""

import doctest
import inspect
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import stmediation as stm


def documented_objects():
    """One of each kind of object that the API reference lists, by the way to get it."""
    unit, year = np.divmod(np.arange(240), 4)
    m, noise = np.random.default_rng(0).normal(size=(2, 240))
    post = 1 * (year >= 2 + unit % 3)
    data = pd.DataFrame({"unit": unit, "year": year, "post": post, "a": unit % 2, "m": m})
    data = data.assign(y=m + noise, early=year < 2)

    def fit(formula, nudge=0.0):
        frame = data.assign(m=m + nudge * np.sin(unit))
        return stm.Mediation(formula, "m", frame, outcome="ols").fit(n_boot=2, rng=0)

    result = fit("y ~ a")
    return {
        "stmediation": stm,
        "policy": stm.policy,
        "transport": stm.transport,
        "datasets": stm.datasets,
        "simulation": stm.datasets.simulate_gaussian(rng=0),
        "model": result.model,
        "fit": result,
        "by": result.by("early"),
        "compare": result.compare(),
        "distribution": result.distribution(0.5),
        "event_study": fit("y ~ staggered(post) | 1 | unit + year").event_study(),
        "intervene": result.intervene({"m": 0}),
        "paths": result.paths(),
        "threefold": result.threefold(),
        "project": result.project("year"),
        "units": result.units(),
        "share": result.units().share(above=0.1),
        "sensitivity": result.sensitivity(),
        "pool": stm.pool([result, fit("y ~ a", nudge=0.1)]),
        "baron_kenny": result.baron_kenny(),
        "diagnostics": result.diagnostics(),
    }


def public_names(value):
    return getattr(value, "__all__", None) or [name for name in dir(value) if name[0] != "_"]


def arguments(owner, name):
    """The names and kinds of the arguments of a member that users call."""
    if isinstance(inspect.getattr_static(owner, name), property):
        return []
    member = getattr(owner, name)
    if not callable(member):
        return []
    is_made_by_us = member in (stm.MediationResult, stm.Comparison, stm.datasets.Simulation)
    if is_made_by_us or (inspect.isclass(member) and issubclass(member, Exception)):
        return []
    return [
        f"{each.name} {each.kind.name}" for each in inspect.signature(member).parameters.values()
    ]


def examples(checkout, objects):
    """The source of each example in the public docstrings and in the manual."""
    texts = {page.name: page.read_text(encoding="utf-8") for page in checkout.glob("docs/*.rst")}
    del texts["contributing.rst"]  # which uses inner names, and says so
    for owner in objects.values():
        members = [inspect.getattr_static(owner, name) for name in public_names(owner)]
        for member in [type(owner), *members]:
            if hasattr(member, "__qualname__") and member.__module__.startswith("stmediation"):
                texts[member.__qualname__] = member.__doc__ or ""
    parser = doctest.DocTestParser()
    found = {
        name: [each.source.rstrip() for each in parser.get_examples(text) if not each.exc_msg]
        for name, text in sorted(texts.items())
    }
    return {name: lines for name, lines in found.items() if lines}


def main(checkout, path):
    objects = documented_objects()
    names = {
        way: {name: ", ".join(arguments(owner, name)) for name in public_names(owner)}
        for way, owner in objects.items()
    }
    pin = {"names": names, "examples": examples(Path(checkout), objects)}
    Path(path).write_text(json.dumps(pin, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
