"""Telling column names from Python in formula text.

Each column is rewritten as an alias such as ``_v3_``. Later steps then need no care for spaces,
dots, keywords or a column called ``C``, and a name that is not a column cannot pass for one.
"""

import builtins
import re
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

from stmediation import spelling
from stmediation.errors import MediationError, listing, suggestion
from stmediation.formula.functions import FUNCTIONS
from stmediation.formula.scope import Scope
from stmediation.formula.terms import ALIAS

_STRING = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
QUOTED = rf"{_STRING}|`[^`\n]*`"
_TOKEN = re.compile(
    rf"""Q\(\s*(?P<q>{_STRING})\s*\)
    |`(?P<ticked>[^`\n]*)`
    |(?P<literal>{_STRING}|\.?\d[\w.]*|(?<=[)\]`])\.[\w.]+)
    |(?P<name>[^\W\d][\w.]*)
    |(?P<power>\^|\*\*)
    |(?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_KEYWORDS = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}
_TYPES = {"float", "int", "bool", "str"}
_FROM_R = {"factor": "C", "as.factor": "C", "TRUE": "True", "FALSE": "False"}
# Their functions share names with ours but work on one number, or keep no fitted state here.
_NOT_OVERRIDING = {"math", "patsy", "formulaic"}


def _normal(text: str) -> str:
    return unicodedata.normalize("NFC", text)


class Names:
    """Rewrites formula text for one frame, and collects what it needs of the caller's scope."""

    def __init__(self, columns: Sequence[str], n_rows: int, caller: Mapping[str, Any]) -> None:
        self._columns = list(columns)
        self._position = {_normal(name): i for i, name in enumerate(columns)}
        spaced = [name for name in self._position if re.fullmatch(r"[\w.]+( [\w.]+)+", name)]
        self._spaced = sorted(spaced, key=len, reverse=True)
        self._n_rows, self._mentioned = n_rows, set[int]()
        self._caller = caller
        self.scope = Scope()

    def column(self, alias: str) -> str:
        """The column that an alias stands for."""
        return self._columns[int(alias[2:-1])]

    def define(self, name: str) -> str:
        """The alias of a variable that need not be a column."""
        if _normal(name) not in self._position:
            self._mentioned.add(len(self._columns))
            self._position[_normal(name)] = len(self._columns)
            self._columns.append(name)
        return f"_v{self._position[_normal(name)]}_"

    def quote(self, code: str) -> str:
        """Rewritten text as the user could type it, with odd names in backticks."""

        def typed(match: re.Match[str]) -> str:
            name = self.column(match[0])
            return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"

        return ALIAS.sub(typed, code)

    def encode(self, text: str) -> str:
        """The text with aliases for columns, and Python's spellings for R's."""
        text, at = _normal(text), 0
        out: list[str] = []
        brackets: list[bool] = []  # for each open bracket, whether it holds Python
        last = ""
        while token := _TOKEN.match(text, at):
            piece, end, python = token[0], token.end(), any(brackets)
            if spaced := self._spaced_name(text, at):
                piece, end = self._alias(spaced, text), at + len(spaced)
            elif token["q"] is not None:
                piece = self._alias(re.sub(r"\\(.)", r"\1", token["q"][1:-1]), text)
            elif token["ticked"] is not None:
                piece = self._alias(token["ticked"], text)
            elif token["name"]:
                piece = self._name(piece, text[end:].lstrip(), python, text)
            elif token["power"]:
                self._check_power(python, last, text, text[end:])
                piece = "**"
            elif piece == "." and not python:
                raise MediationError(f"In {text!r}, '.' cannot stand for other columns. Name them.")
            elif piece in "([{":
                brackets.append(piece != "(" or last == "name")
            elif piece in ")]}" and brackets:
                brackets.pop()
            if not piece.isspace():
                last = "name" if token["name"] or re.match(r"\.[^\W\d]", piece) else piece
            out.append(" " if piece.isspace() else piece)
            at = end
        return "".join(out).strip()

    def _spaced_name(self, text: str, at: int) -> str | None:
        for name in self._spaced:
            if text.startswith(name, at) and not re.match(r"[\w.]", text[at + len(name) :]):
                return name
        return None

    @staticmethod
    def _check_power(python: bool, last: str, text: str, rest: str) -> None:
        if not python and last != ")":
            raise MediationError(
                f"In {text!r}, a bare power is formula syntax for interactions and would leave "
                f"the variable as it is. For the power write I(x^{rest.strip()[:1] or 2})."
            )

    def _alias(self, name: str, text: str) -> str:
        found = (
            [self._position[name]]
            if name in self._position
            else spelling.matching(name, self._columns)
        )
        if len(found) > 1:
            raise MediationError(
                f"{name!r} in {text!r} could be any of the columns "
                f"{listing(self._columns[k] for k in found)}. Write one exactly, in backticks."
            )
        if found:
            if found[0] not in self._mentioned and name not in self._position:
                self._columns[found[0]] = name  # results show it as it was typed
            self._mentioned.add(found[0])
            return f"_v{found[0]}_"
        hint = suggestion(name, self._columns) or f" The columns are {listing(self._columns, 12)}."
        odd = [c for c in self._columns if not c.isidentifier() and name in c]
        if len(self._columns) == 1 and re.search(r"[;\t]", self._columns[0]):
            hint += " The frame has one column: read the file with the right sep=."
        elif odd:
            hint += f" Put a name with symbols in backticks: `{odd[0]}`."
        raise MediationError(f"{name!r} in {text!r} is not a column of the data.{hint}")

    def _name(self, name: str, rest: str, python: bool, text: str) -> str:
        called = rest.startswith("(")
        if python and re.match(r"=(?!=)", rest):
            return name
        if not called and (name in self._position or not python):
            return self._alias(name, text)
        if name in _KEYWORDS or name in _FROM_R:
            return _FROM_R.get(name, name)
        if re.match(r"patsy\.", name) and name.rpartition(".")[2] in FUNCTIONS:
            return name.rpartition(".")[2]
        parts, owner = name.split("."), name.rpartition(".")[0]
        root = parts[0]
        for column in (".".join(parts[:k]) for k in range(len(parts) - 1, 0, -1)):
            foreign = column in FUNCTIONS or column in self._caller
            known = column in self._position or (
                not foreign and spelling.matching(column, self._columns)
            )
            if known and not (column in ("np", "pd") and hasattr(FUNCTIONS[column], parts[1])):
                return self._alias(column, text) + name[len(column) :]
        if self._borrow(root, name[len(root) :] + rest, called and not owner):
            return name
        if root in FUNCTIONS and (called or owner or root[0].isupper()):
            return name
        if name in _TYPES or (called and hasattr(builtins, name)):
            return name
        if called:
            raise MediationError(
                f"The function {name!r} in {text!r} is not defined.{suggestion(name, FUNCTIONS)} "
                "Define or import it before the model is made."
            )
        return self._alias(name, text)

    def _borrow(self, name: str, rest: str, called: bool) -> bool:
        """Take a function or constant from the caller, but nothing that could be a column."""
        if name not in self._caller or name in ("C", "I", "np", "ordered"):
            return False
        value = self._caller[name]
        home = str(getattr(value, "__module__", "")).partition(".")[0]
        if (called and not callable(value)) or (name in FUNCTIONS and home in _NOT_OVERRIDING):
            return False
        return self.scope.take(name, value, rest, self._n_rows)


def split_outside(code: str, separator: str) -> list[str]:
    """Split at each separator that is outside brackets and quotes."""
    parts, depth, start = [], 0, 0
    for match in re.finditer(rf"{QUOTED}|.", code, re.DOTALL):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] == separator and depth == 0:
            parts.append(code[start : match.start()].strip())
            start = match.end()
    return [*parts, code[start:].strip()]


def arguments_of(factor: str, function: str) -> list[str]:
    """The arguments, if the whole factor is a call of this function. Else none."""
    call = re.fullmatch(rf"{function}\((.*)\)", factor)
    return split_outside(call[1], ",") if call and _balanced(call[1]) else []


def labels_of(factor: str) -> list[str]:
    return arguments_of(factor, "C") or arguments_of(factor, "ordered")


def _balanced(code: str) -> bool:
    """Whether no bracket closes before it opens."""
    steps = [
        (m[0] in "([{") - (m[0] in ")]}") for m in re.finditer(rf"{QUOTED}|.", code, re.DOTALL)
    ]
    return min(accumulate(steps), default=0) >= 0
