"""Upper bounds for problems that cannot be solved. `portfolio.py` gives the best that it finds."""

import dataclasses
from typing import NamedTuple

from ippc_ospi.exact.claims import Bound, Claim


class Finding(NamedTuple):
    """A method's value, with the claim that says whether it is a bound."""

    claim: Claim
    method: str  # in words

    @property
    def bound(self) -> Bound | None:
        return (bound := self.claim.bound) and dataclasses.replace(bound, method=self.method)
