"""Reading formula text with regard to its brackets and quotes."""

import re
from itertools import accumulate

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
