"""Following the advice of a message, as a user would."""

import warnings

import stmediation as stm
from tests.helpers import prose

FOLLOWED = []  # the messages whose advice has worked, for tools/unfollowed_advice.py


def _findings(call):
    """Return the whole text of each warning that a call raises."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", stm.MediationWarning)
        call()
    ours = [each.message for each in seen if isinstance(each.message, stm.MediationWarning)]
    return [text for warning in ours for text in warning.findings]


def told(result):
    """Raise a summary's text as a warning, so that the advice in its notes can be followed."""
    warnings.warn(stm.MediationWarning(prose(result.summary())), stacklevel=1)


def follow(trouble, remedies):
    """Check that a call's refusal or warning names each remedy, and that each remedy works.

    `remedies` maps words of the message to the call that does as they say. A remedy works if its
    call is not refused, and the advice is not given again.
    """
    try:
        messages = _findings(trouble)
    except stm.MediationError as error:
        messages = [str(error)]
    for words, remedied in remedies.items():
        advising = [text for text in messages if words in text]
        assert advising, f"{words!r} is not among {messages}"
        again = [text for text in _findings(remedied) if words in text]
        assert not again, f"the advice is given again: {again}"
        FOLLOWED.extend(advising)
