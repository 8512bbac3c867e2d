"""The two referees' meanings of RDDL, and the record of a place where they differ."""

from dataclasses import dataclass
from typing import Literal

from ippc_ospi.problem.source import error_at

Semantics = Literal["rddlsim", "pyrddlgym"]
SemanticsSetting = Literal["auto", "rddlsim", "pyrddlgym"]


@dataclass(frozen=True)
class Difference:
    """An expression that the referees read differently, and where it stands."""

    place: str  # a `Word`, if it is in a file
    text: str  # what differs, and how to write it so that the referees agree
    # "form": only rddlsim reads it. "value": they compute different things from one tree.
    # "non-finite": they do so only once a value is infinite. "reading": they build other trees.
    kind: Literal["form", "value", "non-finite", "reading"] = "value"
    is_slip: bool = False  # almost surely not meant, so it is told whenever the problem is loaded

    @classmethod
    def of_form(cls, place: str, what: str, remedy: str, is_slip: bool = False) -> "Difference":
        return cls(place, f"only rddlsim accepts {what}; {remedy}", "form", is_slip)

    def __str__(self) -> str:
        return str(error_at(self.place, self.text))
