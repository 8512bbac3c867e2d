"""The failures that a user is told about in one message, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class OspiError(Exception):
    """Something went wrong, and the message names the cause."""


class InputError(OspiError):
    """A file, name or setting from the user is at fault."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of an error message: the nearest known name, if one is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    matches = get_close_matches(name.lower(), by_lower_case, n=1)
    return f"; did you mean `{by_lower_case[matches[0]]}`?" if matches else ""
