"""Reading linear hypotheses R b = r on labelled estimates b, in the forms that statsmodels takes.

Text is arithmetic on labels and numbers. Commas separate hypotheses, "a = b = 0" is the two
hypotheses a = b and b = 0, and a side that stands alone is set to zero.

While it is read, a side c'b + k is the vector (c, k), and an equation is the difference of two.
"""

import ast
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from stmediation.arrays import Array
from stmediation.errors import MediationError, listing, suggestion

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def read_hypotheses(given: Any, labels: Sequence[str]) -> tuple[Array, Array]:
    """Return R, (hypotheses, labels), and r, (hypotheses,)."""
    try:
        with np.errstate(all="ignore"):
            equations = _equations(given, labels)
        if not np.isfinite(equations).all():
            raise ValueError("it has a number that is not finite")
        if not (len(equations) and equations[:, :-1].any(axis=1).all()):
            raise ValueError("each equation must have a label in it")
    except (TypeError, ValueError, RecursionError) as reason:
        raise MediationError(
            f"Cannot read the hypothesis {given!r}: {str(reason).rstrip('.?')}. Write it with the "
            f"labels {listing(labels, 12)}, as in {labels[0] + ' = 0'!r}, or as a matrix with a "
            f"column for each of the {len(labels)} labels."
        ) from None
    return equations[:, :-1], -equations[:, -1]


def _equations(given: Any, labels: Sequence[str]) -> Array:
    """Return a row (c, k) for each equation c'b + k = 0."""
    if isinstance(given, Mapping):
        return np.array([_set_to(value, key, labels) for key, value in given.items()])
    if hasattr(given, "coefs"):  # patsy's LinearConstraint
        given = given.coefs, given.constants
    elif hasattr(given, "constraint_matrix"):  # formulaic's
        given = given.constraint_matrix, given.constraint_values

    texts = [given] if isinstance(given, str) else list(given)
    if all(isinstance(text, str) for text in texts):
        rows = [row for text in texts for row in _rows(_parse(text, labels), len(labels))]
        return np.array(rows)

    is_pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
    matrix, null = given if is_pair else (given, None)
    matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
    null = np.ravel(0 if null is None else null).astype(float)
    if matrix.shape[1:] != (len(labels),) or len(null) not in (1, len(matrix)):
        raise ValueError(f"its matrix has the shape {matrix.shape}, for {len(null)} values")
    return np.column_stack([matrix, -np.broadcast_to(null, len(matrix))])


def _set_to(value: Any, key: Any, labels: Sequence[str]) -> Array:
    """Return the equation of a dict's item, whose key is text or the position of a label."""
    if isinstance(key, Integral):
        if not -len(labels) <= int(key) < len(labels):
            raise ValueError(f"no label has the position {key}")
        key = labels[int(key)]
    row = _side(_parse(str(key), labels), len(labels))
    row[-1] -= float(value)
    return row


def _parse(text: str, labels: Sequence[str]) -> ast.expr:
    """Return the text as Python, in which the label at position 3 is the name ``b3``."""
    position = {label: k for k, label in enumerate(labels)}
    any_label = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    tokens = re.finditer(
        rf"`?(?P<label>{any_label})(?![\w\[])`?|(?P<number>{_NUMBER})|(?P<equals>==?)"
        r"|(?P<symbol>[-+*/(),])|(?P<other>\w+(\[.*?\])?|\S)",
        text,
    )
    code = []
    for token in tokens:
        if token["label"]:
            code.append(f"b{position[token['label']]}")
        elif token["number"]:
            code.append(token[0] if re.search(r"\D", token[0]) else f"{token[0]}.0")  # a float
        elif token["other"]:
            raise ValueError(f"{token[0]!r} is not a label.{suggestion(token[0], labels)}")
        else:
            code.append(token["symbol"] or "==")
    try:
        return ast.parse(" ".join(code), mode="eval").body
    except SyntaxError:
        raise ValueError("an operator or a bracket is out of place") from None


def _rows(node: ast.expr, size: int) -> list[Array]:
    """Return the equations in some hypotheses on so many labels."""
    if isinstance(node, ast.Tuple):
        return [row for each in node.elts for row in _rows(each, size)]
    sides = [_side(each, size) for each in _equated(node)]
    return [left - right for left, right in pairwise(sides)] or sides


def _equated(node: ast.expr) -> list[ast.expr]:
    """Return the sides of a chain of equalities, however it is bracketed."""
    if not isinstance(node, ast.Compare):
        return [node]
    return [side for each in (node.left, *node.comparators) for side in _equated(each)]


def _side(node: ast.expr, size: int) -> Array:
    """Return the coefficient of each label, and then the constant."""
    side = np.zeros(size + 1)
    match node:
        case ast.Name(id=name):
            side[int(name[1:])] = 1
            return side
        case ast.Constant(value=float(number)):
            side[-1] = number
            return side
        case ast.UnaryOp(op=sign, operand=operand):
            return _side(operand, size) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=operator):
            left, right = _side(node.left, size), _side(node.right, size)
            if isinstance(operator, ast.Add):
                return np.asarray(left + right)
            if isinstance(operator, ast.Sub):
                return np.asarray(left - right)
            if isinstance(operator, ast.Mult) and not left[:-1].any():
                return np.asarray(left[-1] * right)
            if isinstance(operator, ast.Mult) and not right[:-1].any():
                return np.asarray(left * right[-1])
            if isinstance(operator, ast.Div) and not right[:-1].any():
                return np.asarray(left / right[-1])
    raise ValueError("it is not linear in the labels")
