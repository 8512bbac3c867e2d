"""The terms of the reward as they are written, to show where a policy's reward comes from."""

from collections.abc import Iterator

import numpy as np
from pyRDDLGym.core.debug.decompiler import RDDLDecompiler
from pyRDDLGym.core.parser.expr import Expression

from ippc_ospi.problem import Problem
from ippc_ospi.simulator.compiler.distributions import Distributions
from ippc_ospi.simulator.compiler.graph import Graph
from ippc_ospi.simulator.compiler.grounding import Grounder
from ippc_ospi.simulator.compiler.program import Program


class RewardTerms:
    """Evaluates each term of the reward for a batch of steps."""

    def __init__(self, problem: Problem) -> None:
        """Raises `NotCompilable`."""
        graph, terms = Graph(), list(_terms(problem.model.reward))
        grounder = Grounder(problem, graph, Distributions(graph))
        grounder.rows(problem.states, "'")  # first, so that its draws are the simulator's
        nodes = [grounder.formula(term, is_exact=False) for _, term in terms]
        rows = {row: row for row in range(problem.actions.size)}
        self._program = Program(graph, np.float64, (), nodes, rows)
        self._signs = np.array([sign for sign, _ in terms])[:, None]
        self.names = [f"{'-' * (sign < 0)}{_text(term)}" for sign, term in terms]

    def __call__(self, states: np.ndarray, actions: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """(terms, batch) from states and actions in the problem's own layouts."""
        return self._signs * self._program(states, actions, keys)[1]


def _terms(expression: Expression, sign: int = 1) -> Iterator[tuple[int, Expression]]:
    """A sum over objects is split too."""
    parts = expression.args
    if expression.etype in (("arithmetic", "+"), ("arithmetic", "-")):
        for place, part in enumerate(parts, start=1):
            is_negated = expression.etype[1] == "-" and place == len(parts)
            yield from _terms(part, -sign if is_negated else sign)
    elif expression.etype == ("aggregation", "sum"):
        for own, term in _terms(parts[-1], sign):
            yield own, Expression((expression[0], (*parts[:-1], term)))
    else:
        yield sign, expression


def _text(expression: Expression) -> str:
    text = " ".join(RDDLDecompiler().decompile_expr(expression).split())
    return text.replace("( ", "(").replace(" )", ")").replace("[ ", "[").replace(" ]", "]")
