"""Network revenue management as RDDL: accept or refuse each request for seats on some legs."""

from dataclasses import dataclass

import numpy as np

from ippc_ospi.problem import Problem, Source, read_problem

_TEXT = """
domain bookings {{
    types {{ leg : object; period : {{ {periods} }}; product : {{ @none, {products} }}; }};
    pvariables {{
        FARE(product)           : {{ non-fluent, real, default = 0.0 }};
        USES(product, leg)      : {{ non-fluent, bool, default = false }};
        CHANCE(period, product) : {{ non-fluent, real, default = 0.0 }};
        NEXT(period)            : {{ non-fluent, period, default = @t0 }};
        seats(leg) : {{ state-fluent, int, default = 0 }};
        now        : {{ state-fluent, period, default = @t0 }};
        request    : {{ state-fluent, product, default = @none }};
        sold       : {{ interm-fluent, bool }};
        accept     : {{ action-fluent, bool, default = false }};
    }};
    cpfs {{
        sold = accept ^ [forall_{{?l : leg}} (USES(request, ?l) => seats(?l) >= 1)];
        seats'(?l) = seats(?l) - (sold ^ USES(request, ?l));
        request' = Discrete_{{?p : product}}(CHANCE(now, ?p));
        now' = NEXT(now);
    }};
    reward = sold * FARE(request);
}}
non-fluents facts {{
    domain = bookings; objects {{ leg : {{ {legs} }}; }}; non-fluents {{ {facts} }};
}}
instance network {{
    domain = bookings; non-fluents = facts; init-state {{ {seats} }};
    max-nondef-actions = 1; horizon = {horizon}; discount = 1.0;
}}
"""


@dataclass(frozen=True)
class Network:
    seats: list[int]  # on each leg
    fares: list[float]  # of each product
    legs: list[list[int]]  # that each product uses
    chances: np.ndarray  # (periods, products) of a request; the periods repeat
    requests: int

    @classmethod
    def read(cls, text: str) -> "Network":
        """A hub-and-spoke file of Topaloglu (2009). The hub is airport 0."""
        lines = (line.replace("[", " ").replace("]", " ") for line in text.splitlines())
        rows = [line.split() for line in lines if line.strip() and not line.startswith("#")]
        periods, flights = int(rows[0][0]), rows[2 : 2 + int(rows[1][0])]
        products = rows[3 + len(flights) : -periods]
        places = {(start, end): leg for leg, (start, end, _) in enumerate(flights)}
        legs = [
            [places[way] for way in ((a, "0"), ("0", b)) if way in places] for a, b, *_ in products
        ]
        chances = np.array([row[4::4] for row in rows[-periods:]], float)
        seats, fares = [int(row[2]) for row in flights], [float(row[3]) for row in products]
        return cls(seats, fares, legs, chances, periods)

    def problem(self) -> Problem:
        """Its first step only draws the first request."""
        periods, products = self.chances.shape
        facts = [f"NEXT(@t{t}) = @t{(t + 1) % periods};" for t in range(periods)]
        for product, (fare, legs) in enumerate(zip(self.fares, self.legs, strict=True)):
            facts += [f"FARE(@p{product}) = {fare};", *(f"USES(@p{product}, l{n});" for n in legs)]
        for t, row in enumerate(self.chances):
            facts += [
                f"CHANCE(@t{t}, @p{product}) = {p:.12f};" for product, p in enumerate(row) if p
            ]
            facts += (
                [f"CHANCE(@t{t}, @none) = {1 - row.sum():.12f};"] if row.sum() < 1 - 1e-9 else []
            )
        text = _TEXT.format(
            periods=_names("@t", periods),
            products=_names("@p", products),
            legs=_names("l", len(self.seats)),
            facts="\n".join(facts),
            seats=" ".join(f"seats(l{leg}) = {count};" for leg, count in enumerate(self.seats)),
            horizon=self.requests + 1,
        )
        return read_problem([Source("a network", text)], "network")


def _names(prefix: str, count: int) -> str:
    return ", ".join(f"{prefix}{number}" for number in range(count))
