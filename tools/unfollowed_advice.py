"""List the advice in the package's messages that no test has followed.

    python tools/unfollowed_advice.py

It runs tests/advice, and compares the messages whose remedies worked there with the source's
strings. A string counts as advice if one of its sentences starts with an imperative verb.
"""

import ast
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
_VERBS = (
    "add|ask|call|choose|combine|compare|consider|convert|draw|drop|fill|fit|give|impute|install|"
    "keep|leave|lower|make|merge|move|name|pass|prefer|put|raise|read|recode|remove|rename|replace|"
    "report|run|see|set|try|use|write"
)
_IMPERATIVE = re.compile(  # a bar after the verb makes it an annotation, such as "Fit | None"
    rf"(?:^|[.?] )(?:{_VERBS.title()}) (?!\|)|(?:[,:;]|, or|, so) (?:{_VERBS}) "
)


def strings(node: ast.AST) -> Iterator[tuple[int, list[str]]]:
    """Yield the line and the literal pieces of each string that is not a docstring."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return
    if isinstance(node, ast.JoinedStr):
        yield node.lineno, [part.value for part in node.values if isinstance(part, ast.Constant)]
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.lineno, [node.value]
    else:
        for child in ast.iter_child_nodes(node):
            yield from strings(child)


def unfollowed(messages: list[str]) -> Iterator[str]:
    for path in sorted((ROOT / "stmediation").rglob("*.py")):
        for line, pieces in strings(ast.parse(path.read_text())):
            text = "{}".join(pieces)
            pattern = re.compile(".*".join(map(re.escape, pieces)), re.DOTALL)
            if _IMPERATIVE.search(text) and not any(map(pattern.search, messages)):
                yield f"{path.relative_to(ROOT)}:{line}: {text}"


def main() -> int:
    failed = pytest.main(["-q", "-m", "", str(ROOT / "tests/advice")])
    from tests.advice.following import FOLLOWED

    left = list(unfollowed(FOLLOWED))
    print(*left, f"{len(left)} pieces of advice are not followed by a test.", sep="\n")
    return int(bool(failed or left))


if __name__ == "__main__":
    sys.exit(main())
