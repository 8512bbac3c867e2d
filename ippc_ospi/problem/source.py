"""RDDL text, and errors that point into it."""

import re
from dataclasses import dataclass
from functools import cached_property

from ippc_ospi.errors import InputError

_QUOTED_WIDTH = 50  # characters shown on each side of a caret


@dataclass(frozen=True)
class Source:
    """The text of one file, and what to call it in an error."""

    name: str
    text: str

    @cached_property
    def code(self) -> str:
        """The text with its comments blanked, so that offsets still hold."""
        return re.sub(r"//.*", lambda comment: " " * len(comment[0]), self.text)

    def line_at(self, offset: int) -> int:
        return self.text.count("\n", 0, offset) + 1

    def error(self, offset: int, message: str) -> InputError:
        line_start = self.text.rfind("\n", 0, offset) + 1
        number = self.line_at(offset)
        before = self.text[max(line_start, offset - _QUOTED_WIDTH) : offset].lstrip()
        after = self.text[offset : offset + _QUOTED_WIDTH].partition("\n")[0]
        line = "".join(char if char.isprintable() else " " for char in before + after)
        return InputError(f"{self.name}:{number}: {message}\n    {line}\n    {' ' * len(before)}^")


class Word(str):
    """A name in the syntax tree that remembers where it was written."""

    source: Source
    offset: int
    is_chained = False  # a connective directly inside the same one, brackets or not

    @classmethod
    def at(cls, text: str, source: Source, offset: int) -> "Word":
        word = cls(text)
        word.source, word.offset = source, offset
        return word


def error_at(name: str, message: str) -> InputError:
    """An error with a caret under `name`, if it came from a file."""
    if isinstance(name, Word):
        return name.source.error(name.offset, message)
    return InputError(message)
