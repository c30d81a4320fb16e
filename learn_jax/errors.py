"""The errors and warnings that users can act on."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A table, setting or file cannot be used. The message names the cause and the fix."""


class DivergedError(InputError):
    """Training left the range of sensible numbers, so there is no curve to give."""


class NotFittedError(InputError):
    """The estimator was asked for a result before `fit`."""


class DataWarning(UserWarning):
    """A result was given, but the data support it poorly."""


def unknown(kind: str, name: object, known: Iterable[object], where: str = "") -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested.

    >>> print(unknown("method", "lern", ["learn", "vcnet"]))
    Unknown method 'lern'. Did you mean 'learn'? The choices are: learn, vcnet.
    """
    names = {str(each).casefold(): str(each) for each in known}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(list(names.values())[:30]) + (", ..." if len(names) > 30 else "")
    return InputError(f"Unknown {kind} {name!r}{where}.{hint} The choices are: {listed}.")
