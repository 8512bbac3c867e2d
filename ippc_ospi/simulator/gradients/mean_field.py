"""The mean-field approximation of a step, and its gradients (after Cui and Khardon, 2016).

A state is a distribution for each discrete fluent, and a mean for each number. An action is a
chance for each atom. One step from there is exact if they are all independent, and its result is
taken to be so again. Every object is treated by the same rules, those of the model, so nothing has
to be learned for any of them.
"""

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.simulator.analysis.means import Means
from ippc_ospi.simulator.compiler.graph import ONE, ZERO, Graph, NotCompilable
from ippc_ospi.simulator.compiler.grounding import range_of_fluent
from ippc_ospi.simulator.compiler.operations import ANY_REAL, CHANCE_RANGE
from ippc_ospi.simulator.compiler.program import Program
from ippc_ospi.simulator.gradients.reverse_mode import adjoints
from ippc_ospi.simulator.ground_model import GroundModel

_MOST_MODEL_NODES, _MOST_NODES = 20_000, 400_000  # before and after the expectations are taken
_NUMBER = -1  # in place of a value, for the mean of a number


class MeanField:
    """Propagates marginals through some steps, and differentiates their expected reward."""

    def __init__(self, model: GroundModel, deadline: Deadline) -> None:
        """Raises `NotCompilable` for numeric actions, or a model that is too large."""
        coding, layout, dynamics = model.coding, model.problem.states, model.dynamics
        if dynamics is None or len(coding.numeric_rows):
            raise NotCompilable("it has no compiled model with discrete actions")
        roots = [dynamics.reward, *dynamics.successor]
        if len(model.graph.cone(roots)) > _MOST_MODEL_NODES:
            raise NotCompilable("its mean field is too large")
        # Each marginal is of one value of a row. That of value 0 is what the others leave.
        counts = layout.value_counts.tolist()
        marginals = [
            (r, v) for r, n in enumerate(counts) for v in (range(1, n) if n else [_NUMBER])
        ]
        self._rows, self._values = np.array(marginals, np.int64).reshape(-1, 2).T
        g = Graph(_MOST_NODES)
        states = [
            g.input("state", place, ANY_REAL if value == _NUMBER else CHANCE_RANGE)
            for place, (_, value) in enumerate(marginals)
        ]
        costates = [g.input("state", len(states) + place, ANY_REAL) for place in range(len(states))]
        atoms = [g.input("action", place, CHANCE_RANGE) for place in range(len(coding.atoms))]
        chances: dict[tuple[str, int], dict[float, int]] = {}  # by the model's inputs, and values
        for (row, value), node in zip(marginals, states, strict=True):
            chances.setdefault(("state", row), {})[value] = node
        for (row, atom_value), node in zip(coding.atoms, atoms, strict=True):
            chances.setdefault(("action", row), {})[atom_value] = node
        with g.until(deadline):
            means, (reward, *successor) = _uncertain(model, roots, g, chances)
            outputs = [
                means.mean(successor[row])
                if value == _NUMBER
                else means.distribution(successor[row]).get(g.constant(value), ZERO)
                for row, value in marginals
            ]
            seeds = [(means.mean(reward), ONE), *zip(outputs, costates, strict=True)]
            gradients = adjoints(g, seeds, states + atoms).values()
            places = {place: place for place in range(len(atoms))}
            self._forward = Program(g, np.float64, (), outputs, places)
            self._backward = Program(g, np.float64, (), [*gradients], places)
        self.instructions = len(self._forward.code) + len(self._backward.code)

    def gradients(self, states: np.ndarray, plans: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the forecast reward, by the (steps, atoms, batch) `plans`, from (rows, batch) states.
        Each step's reward counts with its (steps, batch) `weights`, which are relative to the step
        before."""
        own, values = states[self._rows], self._values[:, None]
        marginals = [np.where(values == _NUMBER, own, own == values).astype(float)]
        for plan in plans[:-1]:
            marginals.append(self._forward(marginals[-1], plan)[1])
        costates, gradients = np.zeros_like(marginals[0]), np.empty_like(plans)
        for t in reversed(range(len(plans))):
            found = self._backward(np.vstack([marginals[t], costates]), plans[t])[1]
            costates, gradients[t] = weights[t] * found[: len(costates)], found[len(costates) :]
        return np.nan_to_num(gradients)


def _uncertain(
    model: GroundModel, roots: list[int], g: Graph, chances: dict[tuple[str, int], dict[float, int]]
) -> tuple[Means, list[int]]:
    """The `roots` copied into `g`, where each discrete input is uncertain with those chances."""
    problem, inputs, clusters = model.problem, {}, []
    for node in model.graph.cone(roots):
        source, _, row, *_ = model.graph[node]
        if source not in ("state", "action"):
            continue
        own = chances.get((source, row), {})
        if source == "state" and _NUMBER in own:
            inputs[node] = own[_NUMBER]
            continue
        layout = problem.states if source == "state" else problem.actions
        # Below every row that is read. The expectations leave none of these behind.
        inputs[node] = g.input(source, -1 - row, range_of_fluent(layout.fluent_at(row)))
        rest = 0 if source == "state" else layout.defaults[row]
        cases = {rest: g.apply("sub", ONE, g.add(*own.values()))} | own
        clusters.append([(p, {inputs[node]: g.constant(value)}) for value, p in cases.items()])
    copies = g.copied(model.graph, roots, inputs)
    means = Means(g, copies)
    for cases_of_one in clusters:
        means.add_cluster(cases_of_one)
    return means, copies
