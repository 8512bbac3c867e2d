"""Numbers that are not finite, as text."""

import math


def java_text(number: float) -> str:
    """As Java writes it, which Python reads too."""
    if math.isnan(number):
        return "NaN"
    return str(number).replace("inf", "Infinity")


def for_json(number: float) -> float | str:
    """JSON has no literal for an infinity or a NaN, so those become text."""
    return number if math.isfinite(number) else java_text(number)


def or_none(number: float) -> float | None:
    """For a figure in JSON that is simply not known unless it is finite."""
    return float(number) if math.isfinite(number) else None
