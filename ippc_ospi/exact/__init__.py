"""Exact methods and bounds: `solving.py` chooses among them, and gives a `Solution`."""

from ippc_ospi.errors import InputError


class Unsolvable(InputError):
    """The problem is beyond exact methods. The message is a clause that says why."""


class TooLarge(Unsolvable):
    """It is of the right kind, but has too many states, actions or outcomes."""
