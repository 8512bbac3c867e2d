"""Inputs from the CPFs' own subexpressions. A season is the cosine of a counter, which a network
would hardly find for itself."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from ippc_ospi.policies.networks.features import TIME_FEATURES, time_features
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.analysis.components import Component
from ippc_ospi.simulator.compiler.graph import ACTION, CHANCE, STATE, Graph
from ippc_ospi.simulator.compiler.grounding import range_of_fluent
from ippc_ospi.simulator.compiler.listing import listed, unlisted
from ippc_ospi.simulator.compiler.program import Program

_QUADRATURE = {"cos": "sin", "sin": "cos"}
_DERIVED = 8, 2  # inputs, and so many more for each fluent


def _input_nodes(simulator: Simulator, component: Component) -> list[int]:
    """The component's fluents, and what its rules derive from them alone that is not linear."""
    g, layout, dynamics = (
        simulator.ground.graph,
        simulator.problem.states,
        simulator.ground.dynamics,
    )
    assert dynamics is not None
    fluents = []
    for row in component.state_rows:
        node, count = _state(simulator, row), layout.value_counts[row]
        fluents += (
            [g.apply("eq", node, g.constant(v)) for v in range(count)] if count > 2 else [node]
        )
    roots = [*component.reward, *(dynamics.successor[row] for row in component.state_rows)]
    derived = [node for node in reversed(g.cone(roots, STATE)) if _is_derived(g, node)]
    # With its twin, a wave gives its own phase, and any later value is linear in the two.
    waves = [node for node in derived if g[node].operation in _QUADRATURE]
    twins = [g.apply(_QUADRATURE[g[wave].operation], *g[wave].operands) for wave in waves]
    most = len(fluents) + _DERIVED[0] + _DERIVED[1] * len(component.state_rows)
    return list(dict.fromkeys([*fluents, *waves, *twins, *derived]))[:most]


class Expressions:
    """Some functions of the state, followed by the time features."""

    def __init__(self, simulator: Simulator, nodes: Sequence[int]) -> None:
        self._graph, self._nodes = simulator.ground.graph, nodes
        self._program = Program(self._graph, simulator.dtype, (), nodes)
        self._times = time_features(simulator.problem.horizon)
        self.size = len(nodes) + len(self._times)

    @classmethod
    def for_components(
        cls, simulator: Simulator, components: Sequence[Component]
    ) -> tuple["Expressions", list[list[int]]]:
        """Also the inputs that each of them reads."""
        nodes = [_input_nodes(simulator, component) for component in components]
        places = {node: i for i, node in enumerate(dict.fromkeys(chain(*nodes)))}
        times = range(len(places), len(places) + TIME_FEATURES)
        return cls(simulator, list(places)), [[*times, *map(places.__getitem__, n)] for n in nodes]

    def __call__(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        """(inputs, batch) float32."""
        result = np.empty((self.size, len(steps_to_go)), np.float32)
        with np.errstate(over="ignore"):
            result[: len(self._nodes)] = self._program(states)[1]
        self._times.take(steps_to_go, axis=1, out=result[len(self._nodes) :], mode="clip")
        return result

    def to_json(self) -> dict[str, Any]:
        return listed(self._graph, self._nodes)

    @classmethod
    def from_json(cls, stored: dict[str, Any], simulator: Simulator) -> "Expressions":
        return cls(simulator, unlisted(stored, simulator.ground))


def _state(simulator: Simulator, row: int) -> int:
    values = range_of_fluent(simulator.problem.states.fluent_at(row))
    return simulator.ground.graph.input("state", row, values)


def _is_derived(g: Graph, node: int) -> bool:
    operation, operands, *_, depends = g[node]
    if depends & (ACTION | CHANCE) or operation in ("state", "add", "sub"):
        return False
    if operation == "table":
        return len(g[node].value) > 2
    constants = [g[operand].operation == "constant" for operand in operands]
    return not ((operation == "mul" and any(constants)) or (operation == "div" and constants[1]))
