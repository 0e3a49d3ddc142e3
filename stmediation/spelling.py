"""When two spellings of a name or a label are one."""

import re
import unicodedata
from collections.abc import Iterable

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u00ad"))  # a byte-order mark, and soft breaks


def tidy(text: object) -> str:
    """Without stray spaces, and in one Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).translate(_INVISIBLE).split())


def key(text: object) -> str:
    """What is left once spaces, Unicode form and letter case are set aside."""
    return tidy(text).casefold()


def ambiguous(spellings: Iterable[object]) -> bool:
    """Whether case may be what tells these apart: the codes a and A, Aa and AA, or xK3 and Xk3."""
    forms = {tidy(each) for each in spellings}
    if len(forms) == 1:
        return False
    # A word comes in lower case, in capitals, or with capitals that begin its parts.
    words = all(form.isupper() or not re.search(r"[a-z\d][A-Z](?![a-z])", form) for form in forms)
    return len(set(filter(str.isalpha, key(min(forms))))) < 2 or not words


def matching(name: object, options: Iterable[object]) -> list[int]:
    """The positions of the options that are this name: exactly, or else but for spelling."""
    texts = [str(option) for option in options]
    exact = [k for k, text in enumerate(texts) if text == str(name)]
    return exact or [k for k, text in enumerate(texts) if key(text) == key(name)]
