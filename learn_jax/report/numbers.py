"""Numbers as text, with enough digits to tell them apart, and no sign on a zero."""

import math
from collections.abc import Callable
from typing import Any


def digits_for(width: float) -> Callable[[float], str]:
    """A format for an estimate and its interval, which gives the interval's `width` two digits.

    >>> [*map(digits_for(0.3), (2.0812, 1.93, -0.001))]
    ['2.08', '1.93', '0.00']
    """
    decimals = max(0, 1 - math.floor(math.log10(width))) if 0 < width < math.inf else 2
    return lambda value: f"{value:z,.{decimals}f}"


def number(value: float) -> str:
    """A dose or a cost, to six digits, with no exponent in the everyday range.

    >>> number(1234567.0), number(12.5), number(-0.0)
    ('1,234,567', '12.5', '0')
    """
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:z,.6g}"


def label(dose: Any) -> str:
    """A dose as the summary holds it: a number, an arm's text, or a list of those.

    >>> label(1500.0), label("B"), label([10, "long"])
    ('1,500', 'B', '10, long')
    """
    if isinstance(dose, list | tuple):
        return ", ".join(map(label, dose))
    return number(dose) if isinstance(dose, float) else str(dose)


def p_value(p: float) -> str:
    """With its name."""
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
