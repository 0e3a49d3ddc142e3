"""Matching names and labels that differ only in spaces, Unicode form or letter case."""

import re
import unicodedata
from collections.abc import Iterable

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u00ad"))  # a byte-order mark, and soft breaks


def tidy(text: object) -> str:
    """Return the text without stray spaces, and in one Unicode form."""
    visible = unicodedata.normalize("NFKC", str(text)).translate(_INVISIBLE)
    return " ".join(visible.split())


def key(text: object) -> str:
    """Return a text's canonical form, without stray spaces, Unicode variants or letter case."""
    return tidy(text).casefold()


def ambiguous(spellings: Iterable[object]) -> bool:
    """Return whether case may be what tells these apart, as in a and A, or xK3 and Xk3."""
    forms = {tidy(each) for each in spellings}
    if len(forms) == 1:
        return False
    letters = {character for character in key(min(forms)) if character.isalpha()}
    return len(letters) < 2 or not all(map(_is_cased_as_a_word, forms))


def _is_cased_as_a_word(text: str) -> bool:
    """Return whether it is in lower case, in capitals, or has capitals that begin its parts."""
    return text.isupper() or not re.search(r"[a-z\d][A-Z](?![a-z])", text)


def matching(name: object, options: Iterable[object]) -> list[int]:
    """Return the positions of the options that equal this name: exactly, or else by their `key`."""
    texts = [str(option) for option in options]
    exact = [k for k, text in enumerate(texts) if text == str(name)]
    return exact or [k for k, text in enumerate(texts) if key(text) == key(name)]
