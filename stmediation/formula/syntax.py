"""What can be told from a formula's text before it is evaluated.

Text is split with regard to its brackets and quotes. A factor is a Python expression, whose syntax
tree shows which columns it uses, and whether it may need other rows or missing values.
"""

import ast
import re
from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping
from itertools import accumulate

import numpy as np

from stmediation.errors import MediationError
from stmediation.formula.functions import FUNCTIONS

# Brackets and quotes

STRING = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
QUOTED = rf"{STRING}|`[^`\n]*`"
_PIECE = re.compile(rf"{QUOTED}|.", re.DOTALL)  # something in quotes, or else one character


def _depth_change(piece: str) -> int:
    """Return 1 for an opening bracket, -1 for a closing one, and else 0."""
    if piece in "([{":
        return 1
    return -1 if piece in ")]}" else 0


def split_outside(code: str, separator: str) -> list[str]:
    """Return the parts between those separators that are outside brackets and quotes."""
    parts = []
    depth = start = 0
    for piece in _PIECE.finditer(code):
        depth += _depth_change(piece[0])
        if piece[0] == separator and depth == 0:
            parts.append(code[start : piece.start()].strip())
            start = piece.end()
    return [*parts, code[start:].strip()]


def outline(code: str) -> str:
    """Return the code with an underscore for each character that is inside brackets."""
    pieces = []
    depth = 0
    for piece in _PIECE.findall(code):
        new_depth = depth + _depth_change(piece)
        inside = min(depth, new_depth) > 0
        pieces.append("_" * len(piece) if inside else piece)
        depth = new_depth
    return "".join(pieces)


def arguments_of(factor: str, function: str) -> list[str]:
    """Return the arguments if the whole factor is one call of this function, and else none."""
    call = re.fullmatch(rf"{function}\((.*)\)", factor)
    if call is None:
        return []
    depths = accumulate(map(_depth_change, _PIECE.findall(call[1])))
    closes_early = min(depths, default=0) < 0  # as in C(a) + C(b)
    return [] if closes_early else split_outside(call[1], ",")


def labels_of(factor: str) -> list[str]:
    """Return the arguments if the factor is a call of C() or ordered(), and else none."""
    return arguments_of(factor, "C") or arguments_of(factor, "ordered")


def inside_labels(factor: str) -> str:
    """Return the first argument of C() or ordered(), and any other factor as it is."""
    arguments = labels_of(factor)
    return arguments[0] if arguments else factor


# Python expressions

ALIAS = re.compile(r"_v\d+_")

# Functions and methods of NumPy and pandas, by what they do with missing values.
_WINDOWS = {"groupby", "rolling", "expanding", "ewm"}  # the method that follows reads other rows
_NEIGHBOURS = {"shift", "diff", "pct_change", "ffill", "bfill", "interpolate"}
_FILLING = {"fillna", "combine_first", "nan_to_num"}
_TESTING = {"isna", "isnull", "notna", "notnull", "isnan"}
_SUMMARIES = {"mean", "median", "quantile", "min", "max", "sum", "std", "var"}
_MASKING = {"where", "mask", "replace", "map", "cut", "extract", "to_numeric", "to_datetime"}


def aliases(*codes: str) -> list[str]:
    """Return the aliases in the expressions, in order of first mention."""
    return list(dict.fromkeys(ALIAS.findall(" ".join(codes))))


def _parse(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise MediationError(
            "A term is not a valid expression. Check its dots, brackets and quotes."
        ) from None


def _calls(node: ast.AST) -> list[ast.Call]:
    return [each for each in ast.walk(node) if isinstance(each, ast.Call)]


def _name_of(call: ast.AST) -> str:
    """Return the last name of the function that is called, or "" for anything but a call."""
    function = getattr(call, "func", None)
    if isinstance(function, ast.Attribute):
        return function.attr
    return function.id if isinstance(function, ast.Name) else ""


def _columns_in(node: ast.AST) -> list[str]:
    names = [each.id for each in ast.walk(node) if isinstance(each, ast.Name)]
    return aliases(*names)


def _receiver(call: ast.Call) -> ast.expr | None:
    """Return the x of ``x.method()`` if it is made of columns, and else None."""
    if isinstance(call.func, ast.Attribute) and _columns_in(call.func.value):
        return call.func.value
    return None


def _keeps_state(call: ast.Call) -> bool:
    """Return whether it is a stateful transform, fitted to the sample, such as bs() or center()."""
    function = FUNCTIONS.get(_name_of(call)) if isinstance(call.func, ast.Name) else None
    return bool(getattr(function, "__is_stateful_transform__", False))


def _builds_regressors(call: ast.Call) -> bool:
    return _keeps_state(call) or ast.unparse(call.func) in ("C", "ordered", "te")


def builds_regressors(code: str) -> bool:
    """Return whether the code has a contrast, a tensor product or a stateful transform."""
    return any(map(_builds_regressors, _calls(_parse(code))))


def _is_elementwise_call(call: ast.Call, borrowed: Container[str]) -> bool:
    root, _, name = ast.unparse(call.func).partition(".")
    if root in borrowed:
        return False
    if root == "np":
        return isinstance(getattr(np, name, None), np.ufunc)
    return not name and (root in FUNCTIONS or root == "abs")


def is_elementwise(code: str, borrowed: Container[str]) -> bool:
    """Return whether each row's value is sure to depend on that row alone.

    That holds for arithmetic, NumPy's ufuncs and our own functions. It is not assumed of methods,
    or of the functions `borrowed` from the caller.
    """
    for node in ast.walk(_parse(code)):
        if isinstance(node, ast.Attribute | ast.Subscript) and _columns_in(node):
            return False
        is_call = isinstance(node, ast.Call) and _columns_in(node)
        if is_call and not _is_elementwise_call(node, borrowed):  # type: ignore[arg-type]
            return False
    return True


def used_as_numbers(code: str, borrowed: Container[str]) -> list[str]:
    """Return the columns that enter arithmetic, or a function of numbers such as np.log."""
    operands: list[ast.expr] = []
    for node in ast.walk(_parse(code)):
        if isinstance(node, ast.BinOp):
            operands += [node.left, node.right]
        elif isinstance(node, ast.Call) and _is_elementwise_call(node, borrowed):
            takes_labels = _name_of(node) in {"C", "ordered", "I"}
            operands += [] if takes_labels else node.args
    return aliases(*(operand.id for operand in operands if isinstance(operand, ast.Name)))


def makes_text(code: str) -> bool:
    """Return whether the code converts numbers to text, so that 12 and 12.0 would differ."""
    return bool(re.search(r"\b(str|string|format|to_datetime)\b", code))


def may_overflow(code: str, borrowed: Container[str]) -> bool:
    """Return whether the code may take whole numbers beyond the range of 64 bits."""
    for node in ast.walk(_parse(code)):
        if isinstance(node, ast.Mult | ast.Pow):
            return True
        name = _name_of(node)
        if name in borrowed or re.search("pow|square|prod|mul", name):
            return True
    return False


def _is_lag(call: ast.Call) -> bool:
    """Return whether it is ``x.shift(k)``, for a k that looks back."""
    if _name_of(call) != "shift":
        return False
    periods = [*call.args[:1], *(k.value for k in call.keywords if k.arg == "periods")]
    return all(isinstance(k, ast.Constant) and k.value != 0 for k in periods)


def role_columns(code: str, *, lags: bool) -> list[str]:
    """Return the columns to which an expression gives its role, such as that of the treatment.

    The key of a groupby gets none. Nor, without `lags`, does a column that is only lagged: last
    year's outcome may be a covariate.
    """

    def walk(node: ast.AST) -> Iterator[str]:
        if isinstance(node, ast.Name):
            yield node.id
        elif isinstance(node, ast.Call) and _name_of(node) == "groupby":
            yield from walk(node.func)
        elif lags or not (isinstance(node, ast.Call) and _is_lag(node)):
            for child in ast.iter_child_nodes(node):
                yield from walk(child)

    return aliases(*walk(_parse(code)))


def _expects_missing(call: ast.Call) -> bool:
    """Return whether a call may have a value in a row where its input has none."""
    receiver = _receiver(call)
    if receiver is not None and _name_of(receiver) in _WINDOWS:
        return True
    return _name_of(call) in _NEIGHBOURS | _FILLING | _TESTING


def expects_missing(code: str) -> bool:
    """Return whether the code handles missing values itself, and so must see incomplete rows."""
    return any(map(_expects_missing, _calls(_parse(code))))


def required_parts(
    code: str, borrowed: Container[str], acts_as_lag: Callable[[str], bool]
) -> list[str]:
    """Return the parts of an expression that must not be missing for a row to be complete.

    For ``I(x > 0)`` that is x, and for ``I(x.shift() > 0)`` it is ``x.shift()``. `acts_as_lag`
    says, of a call of a `borrowed` function, whether the missing values of its result count, in
    place of those of its arguments.
    """

    def walk(node: ast.AST) -> Iterator[str]:
        if isinstance(node, ast.Name) and ALIAS.fullmatch(node.id):
            yield node.id
        if isinstance(node, ast.Call) and _columns_in(node):
            text = ast.unparse(node)
            is_method = _receiver(node) is not None
            if is_method and _name_of(node) in _SUMMARIES and not _expects_missing(node):
                return
            is_borrowed = ast.unparse(node.func).partition(".")[0] in borrowed
            if _expects_missing(node) or (is_borrowed and acts_as_lag(text)):
                yield text
                return
            if _name_of(node) in _MASKING:
                yield text
        for child in ast.iter_child_nodes(node):
            yield from walk(child)

    return list(dict.fromkeys(walk(_parse(code))))


def extract(code: str, alias_for: Callable[[str], str | None]) -> str:
    """Return the code with an alias in place of each largest part that `alias_for` gives one.

    It is never offered a bare column, or a part that builds regressors, as a spline does.
    """

    class Extractor(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if isinstance(node, ast.Name | ast.keyword) or not _columns_in(node):
                return node
            if isinstance(node, ast.expr) and not any(map(_builds_regressors, _calls(node))):
                alias = alias_for(ast.unparse(node))
                if alias is not None:
                    return ast.Name(alias)
            return self.generic_visit(node)

    tree = _parse(code)
    before = ast.unparse(tree)
    after = ast.unparse(Extractor().visit(tree))
    return code if after == before else after


def substituted(code: str, part: str, alias: str) -> str:
    """Return the code with an alias wherever it has this part, with or without its I()."""
    tree = _parse(part)
    inside = tree.args if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "I" else []
    spellings = {ast.unparse(each) for each in (tree, *inside)}

    class Substituter(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if isinstance(node, ast.expr) and ast.unparse(node) in spellings:
                return ast.Name(alias)
            return self.generic_visit(node)

    new = ast.unparse(Substituter().visit(_parse(code)))
    if alias not in aliases(new):
        return code
    return alias if new == f"I({alias})" else new


def with_distinct_calls(code: str) -> str:
    """Return the code with each repeat of a fitted transform's call wrapped in one more I().

    formulaic keeps a transform's state under its call's text, and fails if that is there twice.
    """
    tree = _parse(code)
    seen = Counter[str]()
    for call in reversed(_calls(tree)):
        if call.args and _keeps_state(call):
            text = ast.unparse(call)
            for _ in range(seen[text]):
                call.args[0] = ast.Call(ast.Name("I"), [call.args[0]], [])
            seen[text] += 1
    return ast.unparse(tree) if max(seen.values(), default=0) > 1 else code


def with_calls_renamed(code: str, new_names: Mapping[str, str]) -> str:
    """Return the code with other names for these functions, but only where they are called."""
    tree = _parse(code)
    for call in _calls(tree):
        if isinstance(call.func, ast.Name):
            call.func.id = new_names.get(call.func.id, call.func.id)
    return ast.unparse(tree)
