"""Bounds against brute force on the referee's own steps, on small generated problems.

python -m benchmarks.checks.true_bounds [COUNT]

Each is bounded by two inner solvers, with good, poor or adversarial values in the penalty, and by
the Lagrangian decomposition where that applies.
"""

import contextlib
import functools
import itertools
import random
import sys
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from ippc_ospi.agent import runtime
from ippc_ospi.bounds.information_relaxation import highest_return, sampled_claim
from ippc_ospi.bounds.inner_problems import DynamicProgramming, LinearProgramming
from ippc_ospi.bounds.lagrangian_decomposition import lagrangian_decomposition
from ippc_ospi.bounds.penalties import GradientPenalty
from ippc_ospi.deadline import NEVER
from ippc_ospi.exact import Unsolvable
from ippc_ospi.exact.claims import SAMPLED_LEVEL
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.policies.innovations import Values
from ippc_ospi.problem import Problem, Source, read_problem
from ippc_ospi.programmes.unrolling import Unroller, visited
from ippc_ospi.referee import Referee
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.noise import random_keys

HORIZON, _PATHS, _DRAWS = 3, 24, 8
_TEXT = """
domain small {{
    types {{ part : object; }};
    pvariables {{
        PAY(part) : {{ non-fluent, real, default = 1.0 }};
        n(part) : {{ state-fluent, int, default = 1 }};
        wet : {{ state-fluent, bool, default = false }};
        coin : {{ interm-fluent, bool }};
        any : {{ interm-fluent, bool }};
        go(part) : {{ action-fluent, bool, default = false }};
    }};
    cpfs {{
        coin = DRAW; any = {shared}; wet' = {weather};
        n'(?p) = {stock};
    }};
    reward = {fee} * any * (1 + wet) + (sum_{{?p : part}} [PAY(?p) * ({term})]);
    action-preconditions {{ {rule} }};
    {ending}
}}
instance small1 {{
    domain = small; objects {{ part : {{ a, b }}; }};
    non-fluents {{ PAY(a) = {pay}; }}; horizon = {horizon}; discount = {discount};
}}
"""
_SHARED = (
    "exists_{?p : part} [go(?p)]", "go(@a) ^ (forall_{?p : part} [n(?p) >= 1])",
    "(sum_{?p : part} [go(?p)]) > 1",
)  # fmt: skip
_STOCKS = (
    "min[3, n(?p) + go(?p)]", "max[0, n(?p) - any]", "n(?p) + go(?p) - coin",
    "if (any) then 2 else max[0, n(?p) - coin]", "floor[(n(?p) + 2 * go(?p) + coin) / 2]",
)  # fmt: skip
_TERMS = (
    "n(?p) - 2 * go(?p)", "-abs[n'(?p) - 1]", "n(?p) * n'(?p) - 3 * go(?p)", "(n(?p) == 2) * 4",
    "sqrt[abs[n'(?p)]] - go(?p) * wet", "3 * (go(?p) == coin)", "sin[n(?p)] - exp[n'(?p) / 3]",
    "go(?p) / (2 + n(?p) * n(?p)) + sgn[n'(?p)]",
)  # fmt: skip
_RULES = (
    *["true;"] * 3, "go(@a) => go(@b);",
    "(sum_{?p : part} [go(?p)]) <= 1;", "(sum_{?p : part} [go(?p)]) >= 1;",
    "forall_{?p : part} [go(?p) => n(?p) < 2];", "n(@a) <= 1;", "n(@b) + go(@a) == 1;",
)  # fmt: skip
_ENDINGS = (*[""] * 4, "termination { wet; };", "termination { n(@a) >= 2; };")


class Case(NamedTuple):
    text: str  # with `DRAW` for its one coin, so that brute force can play both of its sides
    chance: float
    lift: float  # of the chance, by `go(a)`

    @classmethod
    def generated(cls, seed: int) -> "Case":
        pick = random.Random(seed)
        choices = {"shared": _SHARED, "stock": _STOCKS, "term": _TERMS, "rule": _RULES}
        choices |= {"ending": _ENDINGS, "weather": ("coin", "~wet", "false")}
        numbers = {"fee": pick.randint(-4, 4), "pay": pick.randint(-3, 3), "horizon": HORIZON}
        parts = {name: pick.choice(own) for name, own in choices.items()}
        text = _TEXT.format(discount=pick.choice([1.0, 0.8]), **numbers, **parts)
        return cls(text, pick.choice([0.2, 0.5]), pick.choice([0, 0, 0.3]))

    def problem(self, draw: str = "") -> Problem:
        draw = draw or f"Bernoulli({self.chance} + {self.lift} * go(@a))"
        return read_problem([Source("small", self.text.replace("DRAW", draw))], None, "pyrddlgym")

    def optimal_values(self) -> Values:
        """A state with no legal action ends the round, which is the higher of its two readings."""
        heads, tails = (Referee(self.problem(side)) for side in ("true", "false"))
        actions = [np.array(own, float) for own in itertools.product((0, 1), repeat=2)]

        @functools.cache
        def outcomes(state: tuple[float, ...]) -> list[list[tuple[float, ...]]]:
            own, found = np.array(state), []
            for action in (a for a in actions if heads.violation(own, a) is None):
                chance = self.chance + self.lift * action[0]
                sides = (chance, heads.step(own, action)), (1 - chance, tails.step(own, action))
                found.append([(p, s.reward, s.is_terminal, *s.state) for p, s in sides])
            return found

        @functools.cache
        def value(state: tuple[float, ...], steps: int) -> float:
            def of(p: float, reward: float, is_over: float, *successor: float) -> float:
                return p * (reward + (0 if is_over else discount * value(successor, steps - 1)))

            moves = outcomes(state) if steps else []
            return max((sum(of(*side) for side in move) for move in moves), default=0.0)

        discount = heads.problem.discount
        return lambda states, left: np.array([*map(value, map(tuple, states.T), left.tolist())])


def comparisons(seed: int) -> Iterator[tuple[str, bool, float]]:
    """Each bound's method, whether it is sampled, and by how much it exceeds the optimum."""
    case, rng = Case.generated(seed), np.random.default_rng(seed)
    good, simulator = case.optimal_values(), build_simulator(problem := case.problem())
    optimum = good(simulator.initial_state, np.array([HORIZON]))[0]
    yield "the reward's range", False, highest_return(simulator) - optimum
    with contextlib.suppress(Unsolvable):
        if (upper := lagrangian_decomposition(problem, NEVER.within(0.3)).claim.upper) is not None:
            yield "Lagrangian decomposition", False, upper - optimum
    policy, weights = NoopPolicy(simulator), rng.normal(0, 3, len(simulator.initial_state))
    name, values = (
        ("good", good),
        ("poor", lambda states, left: weights @ states * left),
        ("adversarial", lambda states, left: -3 * good(states, left)),
    )[seed % 3]
    penalty = GradientPenalty(
        simulator, values, visited(simulator, policy, random_keys(rng, 4), NEVER)
    )
    linear = LinearProgramming(Unroller(simulator, penalty.nodes, NEVER), policy, penalty, _DRAWS)
    keys = random_keys(rng, _PATHS)
    solve = linear.prepared(keys, rng, NEVER)(1.0, seed % 2)
    found = {
        "dynamic": [*DynamicProgramming(simulator, values, _DRAWS)(keys, rng, NEVER)],
        ("linear", "integer")[seed % 2]: [*map(solve, range(_PATHS))],
    }
    for solver, optima in found.items():
        upper = sampled_claim(simulator, np.array(optima)).upper
        yield f"{solver} programming, {name} values", True, upper - optimum


def main() -> None:
    runtime.configure()
    counts, misses = Counter[tuple[str, bool]](), Counter[tuple[str, bool]]()
    for seed in range(count := int(sys.argv[1]) if sys.argv[1:] else 500):
        for method, is_sampled, excess in comparisons(seed):
            counts[method, is_sampled] += 1
            if excess < -1e-6:
                misses[method, is_sampled] += 1
                print(f"seed {seed}: {method} is {-excess:.3g} below the optimum", flush=True)
    for key in sorted(counts):
        print(f"{key[0]}: below the optimum on {misses[key]} of {counts[key]}, of {count} problems")
    sampled = [key for key in counts if key[1]]
    allowed = binom.ppf(0.95, sum(counts[key] for key in sampled), 1 - SAMPLED_LEVEL)
    is_wrong = any(not key[1] for key in misses) or sum(misses[key] for key in sampled) > allowed
    sys.exit(int(is_wrong))


if __name__ == "__main__":
    main()
