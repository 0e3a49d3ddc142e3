"""Everything in docs/api.rst documents its arguments and what it returns, and has an example."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

API = (Path(__file__).parents[1] / "docs" / "api.rst").read_text(encoding="utf-8")
DIRECTIVE = re.compile(r"^\.\. (\w+):: ([\w.]+)(\(\))?((?:\n +:[\w-]+:)*)", re.MULTILINE)


def listed():
    """Each function or class of the page, and whether users call it themselves."""
    for directive, name, not_called, options in DIRECTIVE.findall(API):
        if directive in ("module", "automodule"):
            module = importlib.import_module(name)
            if ":members:" in options:
                yield from ((getattr(module, each), True) for each in module.__all__)
        elif directive in ("autoclass", "autofunction"):
            path, _, last = name.rpartition(".")
            yield getattr(importlib.import_module(path) if path else module, last), not not_called


def members(kinds):
    """The public members of these kinds, by name. A transport has only its constructor."""
    found = {}
    for owner, _ in listed():
        if inspect.isclass(owner) and not owner.__module__.startswith("stmediation.transport"):
            for base in owner.__mro__:
                for name, member in vars(base).items():
                    is_overridden = inspect.getattr_static(owner, name) is not member
                    if kinds(member) and not (name.startswith("_") or is_overridden):
                        found[f"{base.__name__}.{name}"] = member
    return found


def sections(documented):
    """The text under each numpydoc heading."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(documented) or "", flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


LISTED = {each.__name__: each for each, _ in listed()}
METHODS = members(inspect.isfunction)
PROPERTIES = members(lambda member: "property" in type(member).__name__)
FUNCTIONS = METHODS | {name: each for name, each in LISTED.items() if inspect.isfunction(each)}
CALLED = METHODS | {each.__name__: each for each, is_called in listed() if is_called}


def test_each_kind_of_public_name_is_found():
    assert {"pool", "Mediation", "Mediation.fit", "Held", "Kernel", "load_compas"} <= set(CALLED)
    assert "Estimates.params" in PROPERTIES


@pytest.mark.parametrize("name", CALLED)
def test_the_parameters_are_the_arguments(name):
    arguments = set(inspect.signature(CALLED[name]).parameters) - {"self"}
    entries = re.findall(r"^(\S[^:\n]*)", sections(CALLED[name]).get("Parameters", ""), re.M)
    assert set(re.findall(r"\w+", " ".join(entries))) == arguments


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_says_what_it_returns(name):
    returns_nothing = inspect.signature(FUNCTIONS[name]).return_annotation is None
    assert returns_nothing or sections(FUNCTIONS[name]).get("Returns", "").strip()


@pytest.mark.parametrize("name", LISTED | METHODS)
def test_there_is_an_example_that_shows_its_output(name):
    text = sections((LISTED | METHODS)[name]).get("Examples", "")
    examples = doctest.DocTestParser().get_examples(text)
    assert any(each.want and doctest.SKIP not in each.options for each in examples)


@pytest.mark.parametrize("name", PROPERTIES)
def test_a_property_has_a_sentence(name):
    assert (PROPERTIES[name].__doc__ or "").strip().endswith(".")
