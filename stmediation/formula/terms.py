"""Formula terms: parsing and evaluation. The one module that imports formulaic."""

import ast
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.utils.constraints import LinearConstraints
from formulaic.utils.stateful_transforms import stateful_eval

from stmediation.arrays import Array
from stmediation.errors import MediationError
from stmediation.formula.functions import FUNCTIONS
from stmediation.formula.scope import Scope

ALIAS = re.compile(r"_v\d+_")
_CHAIN = re.compile(
    r"[\w.]*\(_*\)(\.[\w.]+(\(_*\)|\[_*\])*)+"
)  # with the brackets' contents blanked

Term: TypeAlias = tuple[str, ...]  # the factors that are multiplied, each a Python expression
Decode: TypeAlias = Callable[[str], str]


@contextmanager
def _reported(action: str, decode: Decode, advice: str) -> Iterator[None]:
    """Reword whatever the parser or the user's own code raises."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            warnings.simplefilter("ignore", SyntaxWarning)
            yield
    except MediationError:
        raise
    except Exception as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).partition("\n")[0].rstrip(".")
        raise MediationError(decode(f"Cannot {action}: {reason}. {advice}")) from None


def aliases(*codes: str) -> list[str]:
    """The column aliases in the expressions, in order of first mention."""
    return list(dict.fromkeys(ALIAS.findall(" ".join(codes))))


def _whole_chains(code: str) -> str:
    """With I() around each chain of methods, which formulaic would cut after the first call."""
    depth, outline = 0, ""
    for piece in re.findall(r"""'[^']*'|"[^"]*"|.""", code, re.DOTALL):
        depth -= piece in ")]}"
        outline += piece if depth == 0 else "_" * len(piece)
        depth += piece in "([{"
    for chain in list(_CHAIN.finditer(outline))[::-1]:
        start, end = chain.span()
        code = f"{code[:start]}I({code[start:end]}){code[end:]}"
    return code


def parse_terms(code: str, decode: Decode) -> list[Term]:
    """Expand one side of a formula into its terms, without the intercept."""
    advice = "Join terms with +, and put arithmetic inside I()."
    if not code:
        raise MediationError("One side of a formula is empty. Name a column there.")
    with _reported(f"read {code!r}", decode, advice):
        parsed = formulaic.Formula(_whole_chains(code), _ordering="none")
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise ValueError("it has more than one part")
        terms = [tuple(factor.expr for factor in term.factors) for term in parsed]
    # With a full set of indicators it is the same model.
    if ("1",) not in terms and any(len(term) == 1 and term[0].startswith("C(") for term in terms):
        terms.append(("1",))
    if ("1",) not in terms:
        raise MediationError(
            f"{decode(code)!r} removes the intercept, which every model here keeps. "
            "Leave out the 0 or -1."
        )
    terms.remove(("1",))
    for factor in (factor for term in terms for factor in term):
        if not aliases(factor):
            raise MediationError(
                f"{factor!r} in {decode(code)!r} uses no column of the data. {advice}"
            )
    return terms


def declared_kind(factor: str) -> tuple[str, str] | None:
    """For ``C(x, ...)`` or ``ordered(x)``, the alias of x and the kind that is declared."""
    match = re.fullmatch(rf"(C|ordered)\(({ALIAS.pattern})(,.*)?\)", factor)
    return (match[2], "nominal" if match[1] == "C" else "ordinal") if match else None


def _apart(code: str) -> str:
    """The code with each repeat of a call wrapped in one more I().

    formulaic keeps a transform's state under its call's text, and fails if it is there twice.
    """
    seen, tree = Counter[str](), ast.parse(code.strip(), mode="eval")
    for node in [node for node in ast.walk(tree) if isinstance(node, ast.Call)][::-1]:
        function, text = FUNCTIONS.get(getattr(node.func, "id", "")), ast.unparse(node)
        if node.args and getattr(function, "__is_stateful_transform__", False):
            for _ in range(seen[text]):
                node.args[0] = ast.Call(ast.Name("I"), [node.args[0]], [])
            seen[text] += 1
    return ast.unparse(tree) if max(seen.values(), default=0) > 1 else code


def evaluate(code: str, data: pd.DataFrame, scope: Scope, decode: Decode) -> pd.Series:
    """The value of one expression for each row."""
    with _reported(f"evaluate {code!r}", decode, "Check it against the columns' types."):
        context = {**FUNCTIONS, **scope, **{str(name): data[name] for name in data}}
        value = stateful_eval(_apart(code), context, None, None, None)
        value = getattr(value, "__wrapped__", value)
        if np.shape(value) != (len(data),):
            raise ValueError("it does not give one value for each row")
        column: pd.Series = pd.Series(value).reset_index(drop=True)
        return column


class FittedTerms:
    """Terms with their state (knots, means, levels) fixed on the sample."""

    def __init__(
        self, terms: Sequence[Term], data: pd.DataFrame, scope: Scope, names: Mapping[str, str]
    ) -> None:
        self._scope, self._names = scope, dict(names)
        self._text = " + ".join(":".join(term) for term in terms)
        intercept = FormulaicTerm([Factor("1", eval_method="literal")])
        with self._evaluating():
            self._typed = {_apart(factor): factor for term in terms for factor in term}
            rest = [[Factor(_apart(f), eval_method="python") for f in term] for term in terms]
            formula = formulaic.SimpleFormula([intercept, *map(FormulaicTerm, rest)])
            matrix: Any = formula.get_model_matrix(
                data, context={**FUNCTIONS, **scope}, output="numpy", na_action="ignore"
            )
        self._spec = matrix.model_spec
        self.names = tuple(self._decode(code) for code in self._spec.column_names[1:])
        self.columns = {  # those of each term
            self._decode(str(term)): [k - 1 for k in at]
            for term, at in self._spec.term_indices.items()
            if term != intercept
        }

    def _decode(self, code: str) -> str:
        for ours, typed in self._typed.items():
            code = code.replace(ours, typed)
        return ALIAS.sub(lambda match: self._names[match[0]], code)

    def _evaluating(self) -> Any:
        advice = "Check the terms against the columns' types and levels."
        return _reported(f"evaluate {self._text!r}", self._decode, advice)

    def __call__(self, data: pd.DataFrame) -> Array:
        """The design matrix of these rows, without the intercept."""
        with self._evaluating():
            matrix = self._spec.get_model_matrix(data, context={**FUNCTIONS, **self._scope})
            return np.asarray(matrix, dtype=float)[:, 1:]


def parse_constraints(text: str, labels: Sequence[str]) -> tuple[Array, Array]:
    """The matrix R and vector q of hypotheses ``R @ effects = q`` written with the labels."""
    names = {f"_v{i}_": label for i, label in enumerate(labels)}
    alias = {label: name for name, label in names.items()}
    pattern = "|".join(re.escape(label) for label in sorted(labels, key=len, reverse=True))
    code = re.sub(rf"(?<!\w)(?:{pattern})(?![\w\[])", lambda match: alias[match[0]], text)
    advice = f"Write it with the labels {', '.join(labels)}, as in 'indirect = direct'."
    with _reported(f"read the hypothesis {text!r}", str, advice):
        parsed = LinearConstraints.from_spec(code, variable_names=list(names))
    return np.asarray(parsed.constraint_matrix), np.asarray(parsed.constraint_values)
