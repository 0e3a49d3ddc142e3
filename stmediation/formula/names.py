"""Resolving the names in formula text: columns, our functions, and the caller's variables.

Each column is rewritten as an alias such as ``_v3_``. Later steps then need no care for spaces,
dots, keywords or a column called ``C``, and a name that is not a column cannot pass for one. Of the
caller's variables, a `Scope` keeps the values that the formula uses and nothing else.
"""

import ast
import builtins
import re
import sys
import unicodedata
from collections import ChainMap
from collections.abc import Mapping, Sequence, Sized
from copy import copy
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from stmediation import spelling
from stmediation.errors import MediationError, listing, suggestion
from stmediation.formula.functions import CONTRASTS, FUNCTIONS, MARKERS
from stmediation.formula.syntax import ALIAS, STRING, aliases, role_columns

# The caller's variables

_ATTRIBUTE_OR_ITEM = re.compile(r"""\.(\w+)|\[\s*(-?\d+|'[^'\\]*'|"[^"\\]*")\s*\]""")
_TAKEN_WHOLE = (ModuleType, type, np.ndarray, np.generic, list, tuple, str, int, float)


class _Parts:
    """A proxy for an object of which only some attributes or items are used, as in self.power."""

    def __getitem__(self, key: Any) -> Any:
        return vars(self)[repr(key)]


class Scope(dict[str, Any]):
    """The caller's values by name. They pickle by value, so that lambdas reach workers."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_scope, (cloudpickle.dumps(dict(self)),)

    def take(self, name: str, value: Any, rest: str, rows: int) -> bool:
        """Keep the attribute or item of a value that the text after its name, `rest`, refers to.

        Return False, and keep nothing, if that part could be a column of so many `rows`.
        """
        keys, part = _follow(value, rest)
        if _could_be_column(part, rows):
            return False
        *owners, own_key = name, *keys
        holder: dict[str, Any] = self
        for key in owners:
            owner = holder.setdefault(key, _Parts())
            if not isinstance(owner, _Parts):
                return True  # another term uses the whole object
            holder = vars(owner)
        holder[own_key] = copy(part) if isinstance(part, list | dict | np.ndarray) else part
        return True


def callers_scope() -> Mapping[str, Any]:
    """Return the variables of the code that called the function which calls this."""
    caller = sys._getframe(2)
    return ChainMap(dict(caller.f_locals), caller.f_globals)


def _follow(value: Any, text: str) -> tuple[list[str], Any]:
    """Return the attributes and items that the text begins with, and what they lead to."""
    keys = []
    while not isinstance(value, (*_TAKEN_WHOLE, pd.Series, pd.DataFrame)):
        step = _ATTRIBUTE_OR_ITEM.match(text)
        if step is None:
            break
        attribute, item = step.groups()
        try:
            value = getattr(value, attribute) if attribute else value[ast.literal_eval(item)]
        except (AttributeError, LookupError, TypeError, SyntaxError):
            break  # evaluating the term will say what is wrong
        keys.append(attribute or repr(ast.literal_eval(item)))
        text = text[step.end() :]
    return keys, value


def _could_be_column(value: Any, rows: int) -> bool:
    if isinstance(value, pd.Series | pd.DataFrame):
        return True
    if isinstance(value, str | type) or not isinstance(value, Sized):
        return False
    return getattr(value, "ndim", 1) > 0 and len(value) == rows


def _load_scope(payload: bytes) -> Scope:
    return Scope(cloudpickle.loads(payload))


# Columns as aliases

_TOKEN = re.compile(
    rf"""Q\(\s*(?P<q>{STRING})\s*\)
    |`(?P<ticked>[^`\n]*)`
    |(?P<literal>{STRING}|\.?\d[\w.]*|(?<=[)\]`])\.[\w.]+)
    |(?P<name>[^\W\d][\w.]*)
    |(?P<power>\^|\*\*)
    |(?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_KEYWORDS = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}
_FUNCTIONS_OF_R = {"factor": "C", "as.factor": "C"}
_CONSTANTS_OF_R = {"TRUE": "True", "FALSE": "False"}
_ESCAPE = re.compile(r"""(\\[\\'"abfnrtv0-7xNuU])|\\""")  # one that Python knows, or any other


def _normal(text: str) -> str:
    return unicodedata.normalize("NFC", text)


class Names:
    """Rewrites formula text for one frame, and collects what it needs of the caller's scope."""

    def __init__(self, columns: Sequence[str], n_rows: int, caller: Mapping[str, Any]) -> None:
        self._columns = list(columns)
        self._position = {_normal(name): i for i, name in enumerate(columns)}
        spaced = [name for name in self._position if re.fullmatch(r"[\w.]+( [\w.]+)+", name)]
        self._spaced = sorted(spaced, key=len, reverse=True)
        self._mentioned: set[int] = set()
        self._n_rows = n_rows
        self._caller = caller
        self.scope = Scope()

    def column(self, alias: str) -> str:
        """Return the name of the column that an alias stands for."""
        return self._columns[int(alias[2:-1])]

    def define(self, name: str) -> str:
        """Return the alias of a variable that need not be a column."""
        if _normal(name) not in self._position:
            self._mentioned.add(len(self._columns))
            self._position[_normal(name)] = len(self._columns)
            self._columns.append(name)
        return f"_v{self._position[_normal(name)]}_"

    def quote(self, code: str) -> str:
        """Return the code as the user could type it, with odd names in backticks."""

        def typed(alias: re.Match[str]) -> str:
            name = self.column(alias[0])
            return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"

        return ALIAS.sub(typed, code)

    def encode(self, text: str) -> str:
        """Return the text with aliases for columns, and Python's spellings for R's."""
        text = _normal(text)
        pieces: list[str] = []
        # What each open bracket follows: a function, "[" if it holds other Python, or else "".
        open_brackets: list[str] = []
        previous = ""  # the last piece but for spaces, or "]" for any bracket that closes Python
        after_name = False
        start = 0
        while token := _TOKEN.match(text, start):
            spaced_name = self._spaced_name(text, start)
            is_contrast = open_brackets[-1:] in (["C"], ["ordered"]) and previous in (",", "=")
            if spaced_name:
                piece = self._alias(spaced_name, text)
            elif is_contrast and token[0] in CONTRASTS:  # even if a column has that name
                piece = token[0]
            else:
                piece = self._rewrite(token, previous, in_python=any(open_brackets))
            start = start + len(spaced_name) if spaced_name else token.end()
            pieces.append(" " if piece.isspace() else piece)
            if piece.isspace():
                continue

            if piece == "(":
                open_brackets.append(previous if after_name else "")
            elif piece in ("[", "{"):
                open_brackets.append("[")
            elif piece in (")", "]", "}") and open_brackets and open_brackets.pop():
                piece = "]"
            previous, after_name = piece, bool(token["name"] or re.match(r"\.[^\W\d]", piece))
        return "".join(pieces).strip()

    def _spaced_name(self, text: str, start: int) -> str | None:
        """Return the longest name of a column, with spaces in it, that begins here."""
        for name in self._spaced:
            if text.startswith(name, start) and not re.match(r"[\w.]", text[start + len(name) :]):
                return name
        return None

    def _rewrite(self, token: re.Match[str], previous: str, *, in_python: bool) -> str:
        """Return the code for one token."""
        text = token.string
        rest = text[token.end() :].lstrip()
        if token["q"] is not None:
            unescaped = re.sub(r"\\(.)", r"\1", token["q"][1:-1])
            return self._alias(unescaped, text)
        if token["ticked"] is not None:
            return self._alias(token["ticked"], text)
        if token["name"]:
            return self._rewrite_name(token["name"], rest, text, in_python=in_python)
        if token["power"]:
            if not in_python and previous != ")":
                raise MediationError(
                    f"In {text!r}, a bare power is formula syntax for interactions and would leave "
                    f"the variable as it is. For the power write I(x^{rest[:1] or 2})."
                )
            return "**"
        if token[0] == "." and not in_python:
            raise MediationError(f"In {text!r}, '.' cannot stand for other columns. Name them.")
        if token["literal"] and previous != "r":  # Python warns of '\d', and reads it as '\\d'
            return _ESCAPE.sub(lambda escape: escape[1] or r"\\", token[0])
        return token[0]

    def _rewrite_name(self, name: str, rest: str, text: str, *, in_python: bool) -> str:
        """Return the code for a name, which may have dots. `rest` is the text that follows it."""
        called = rest.startswith("(")
        if in_python and re.match(r"=(?!=)", rest):  # a keyword argument
            return name
        if name == "r" and rest.startswith(("'", '"')):  # a raw string, as for a pattern
            return name
        if not called and name in self._position:
            return self._alias(name, text)
        if not called and not in_python:
            has_accessor = re.search(r"\.(dt|str|cat)(\.|$)", name)
            attribute = self._attribute_of_column(name, text) if has_accessor else None
            return attribute or self._alias(name, text)

        from_r = _FUNCTIONS_OF_R if called else _CONSTANTS_OF_R
        if name in _KEYWORDS or name in from_r:
            return from_r.get(name, name)
        owner, _, function = name.rpartition(".")
        root = name.partition(".")[0]
        if owner and root == "patsy" and function in FUNCTIONS:
            return function
        attribute = self._attribute_of_column(name, text)
        if attribute:
            return attribute
        if self._borrow(root, name[len(root) :] + rest, called=called and not owner):
            return name
        if root in FUNCTIONS and (called or owner or root[0].isupper()):
            return name
        if called and name in ("offset", "exposure"):
            raise MediationError(
                f"{text!r} has {name}(), but a formula takes no offset. For a count at risk t, "
                "pass exposure='t', with no logarithm, and outcome='poisson' to Mediation."
            )
        if name in ("float", "int", "bool", "str") or (called and hasattr(builtins, name)):
            return name
        if called:
            raise MediationError(
                f"The function {name!r} in {text!r} is not defined.{suggestion(name, FUNCTIONS)} "
                "Define or import it before the model is made."
            )
        return self._alias(name, text)

    def _attribute_of_column(self, name: str, text: str) -> str | None:
        """Return the code for a name such as ``date.dt.month``, if it begins with a column."""
        parts = name.split(".")
        for length in range(len(parts) - 1, 0, -1):
            column = ".".join(parts[:length])
            if column in ("np", "pd") and hasattr(FUNCTIONS[column], parts[1]):
                continue
            has_other_meaning = column in FUNCTIONS or column in self._caller
            misspelt = not has_other_meaning and spelling.matching(column, self._columns)
            if column in self._position or misspelt:
                return self._alias(column, text) + name[len(column) :]
        return None

    def _alias(self, name: str, text: str) -> str:
        """Return the alias of the column of this name, however it is spelt."""
        exact = name in self._position
        found = [self._position[name]] if exact else spelling.matching(name, self._columns)
        if not found:
            raise MediationError(
                f"{name!r} in {text!r} is not a column of the data.{self._hint(name)}"
            )
        if len(found) > 1:
            raise MediationError(
                f"{name!r} in {text!r} could be any of the columns "
                f"{listing(self._columns[k] for k in found)}. Write one exactly, in backticks."
            )
        position = found[0]
        if not exact and position not in self._mentioned:
            self._columns[position] = name  # results show it as it was typed
        self._mentioned.add(position)
        return f"_v{position}_"

    def _hint(self, name: str) -> str:
        """Return the advice for a name that is not a column."""
        hint = suggestion(name, self._columns) or f" The columns are {listing(self._columns, 12)}."
        if len(self._columns) == 1 and re.search(r"[;\t]", self._columns[0]):
            return f"{hint} The frame has one column: read the file with the right sep=."
        for column in self._columns:
            if name in column and not column.isidentifier():
                return f"{hint} Put a name with symbols in backticks: `{column}`."
        return hint

    def _borrow(self, name: str, rest: str, *, called: bool) -> bool:
        """Take a function or a constant from the caller, and return whether there was one."""
        if name not in self._caller or name == "np":
            return False
        value = self._caller[name]
        if (callable(value) and name in MARKERS) or (called and not callable(value)):
            return False
        attribute = re.match(r"\.(\w+)", rest)
        if name in FUNCTIONS and attribute and not hasattr(value, attribute[1]):  # as in pd.cut
            return False
        # These share names with our functions, but work on one number or keep no fitted state.
        package = str(getattr(value, "__module__", "")).partition(".")[0]
        if name in FUNCTIONS and package in ("math", "patsy", "formulaic"):
            return False
        if package == "patsy" and type(value).__name__ in CONTRASTS:  # which cannot be pickled
            value = CONTRASTS[type(value).__name__](**vars(value))
        return self.scope.take(name, value, rest, self._n_rows)


class Expression:
    """Formula text that a question gives after the fit, as in by("age > 30").

    In its `code`, columns appear as aliases, whose `names` are kept here.
    """

    def __init__(self, text: str, names: Names) -> None:
        self.code = names.encode(text)
        self.scope = names.scope
        self.names = {alias: names.column(alias) for alias in aliases(self.code)}

    def new_alias(self, code: str) -> str:
        """Return an alias for a part of the code, which is then named as that part is written."""
        alias = f"_v{1 + max(int(each[2:-1]) for each in self.names)}_"
        self.names[alias] = self.decode(code)
        return alias

    def decode(self, code: str) -> str:
        """Return the code with the columns' names in place of their aliases."""
        return ALIAS.sub(lambda alias: self.names[alias[0]], code)

    def columns_in(self, code: str) -> list[str]:
        """Return the names of the columns that a part of it uses, unless it only lags them."""
        return [self.names[alias] for alias in role_columns(code, lags=False)]
