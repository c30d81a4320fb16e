"""The errors and warnings that users can act on."""

import difflib
from collections.abc import Collection, Iterable


class InputError(ValueError):
    """A table, setting or file cannot be used. The message names the cause and the fix."""


class DivergedError(InputError):
    """Training left the range of sensible numbers, so there is no curve to give."""


class HostError(InputError):
    """A cluster cannot do its work, or another process of a run was given another task."""


class NotFittedError(InputError):
    """The estimator was asked for a result before `fit`."""


class DataWarning(UserWarning):
    """A result was given, but the data support it poorly."""


def brief(value: object) -> str:
    """A value for a message. A column or a table is only named, so that no message gives data away.

    >>> brief("ten"), brief([1, "a"]), brief(list(range(100)))
    ("'ten'", "[1, 'a']", 'a list of 100 values')
    """
    if getattr(value, "shape", ()) or (
        isinstance(value, Collection) and not isinstance(value, str) and len(value) > 5
    ):
        return f"a {type(value).__name__} of {len(value):,} values"  # type: ignore[arg-type]
    if isinstance(value, list):
        return f"[{', '.join(map(brief, value))}]"
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:56]}...'"


def unknown(kind: str, name: object, known: Iterable[object], where: str = "") -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested.

    >>> print(unknown("method", "lern", ["learn", "vcnet"]))
    Unknown method 'lern'. Did you mean 'learn'? The choices are: learn, vcnet.
    """
    names = {str(each).casefold(): str(each) for each in known}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(list(names.values())[:30]) + (", ..." if len(names) > 30 else "")
    shown = brief(name) if len(str(name)) > 200 else repr(name)
    return InputError(f"Unknown {kind} {shown}{where}.{hint} The choices are: {listed}.")
