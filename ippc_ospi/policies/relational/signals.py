"""What a relational network sees of a state, as nodes of the ground graph.

It sees each fluent, how that will change if nothing is done, and the *effects* of each atom: how it
would change the expected next value of each fluent, and the reward. An effect tells a move where
it leads, however large the instance.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ippc_ospi.problem.facts import Facts, all_tuples, lifted, signature_of
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.actions.listed import Specialiser
from ippc_ospi.simulator.analysis.certainty import typical_values
from ippc_ospi.simulator.analysis.expectation import Expectation
from ippc_ospi.simulator.analysis.relevance import irrelevant_reals
from ippc_ospi.simulator.analysis.terms import weighted_terms
from ippc_ospi.simulator.compiler.graph import CHANCE, ZERO
from ippc_ospi.simulator.compiler.grounding import range_of_fluent

_FORECASTS = 3  # steps

Effect = tuple[int, int, int]  # an atom, the signal that it changes, and a node for how much


class Signals:
    """A signal is a number or a boolean in the state, or a test for one value of an enum."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._graph = simulator, simulator.ground.graph
        self._tests: list[tuple[int, int | None]] = []  # each one's row, and the value tested for
        self.fluents = list(self._lifted_fluents())  # their values number the signals
        layout, dynamics = simulator.problem.states, simulator.ground.dynamics
        assert dynamics is not None
        ranges = [range_of_fluent(layout.fluent_at(row)) for row in range(layout.size)]
        state = [self._graph.input("state", row, own) for row, own in enumerate(ranges)]
        self.present = self._of(state)

        terms = weighted_terms(self._graph, dynamics.reward)
        means = self._means([*self._of(dynamics.successor), *terms])
        specialise = Specialiser(self._graph, simulator.coding, means)
        at_rest = specialise(())
        ahead = [at_rest[: len(self.present)], *map(self._of, simulator.forecasts(_FORECASTS)[1:])]
        self.forecasts = [[*map(self._difference, own, self.present)] for own in ahead]
        self.effects: list[Effect] = []
        self.rewards: list[int] = []  # for each atom, a node for what it adds to the reward
        self._find_effects(specialise, at_rest, [*terms.values()])

    def _lifted_fluents(self) -> Iterator[Facts]:
        problem = self._simulator.problem
        unread = set(irrelevant_reals(self._simulator.ground))
        for fluent in problem.states.fluents:
            rows, first = range(fluent.rows.start, fluent.rows.stop), len(self._tests)
            values = range(len(fluent.values)) if fluent.values else [None]
            tests = [(row, value) for row in rows for value in values]
            objects = all_tuples((*fluent.shape, len(values)) if fluent.values else fluent.shape)
            is_read = np.array([row not in unread for row, _ in tests])
            self._tests += [test for test in tests if test[0] not in unread]
            numbers = np.arange(first, len(self._tests))
            whole = Facts(fluent.name, signature_of(problem, fluent.name), objects, numbers)
            yield from lifted(problem, replace(whole, objects=objects[is_read]))

    def _of(self, rows: list[int]) -> list[int]:
        """The signals of a state that has a node for each row."""
        g = self._graph
        return [
            rows[row] if value is None else g.apply("eq", rows[row], g.constant(value))
            for row, value in self._tests
        ]

    def _means(self, roots: list[int]) -> list[int]:
        """Over the coins. Other draws are at a typical value."""
        g, typical = self._graph, typical_values(self._simulator.ground, roots, keeps_coins=True)
        roots = [typical.get(root, root) for root in roots]
        coins = [node for node in g.cone(roots, CHANCE) if g[node].operation == "bernoulli"]
        return [*map(Expectation(g, coins).mean, roots)]

    def _find_effects(
        self, specialise: Specialiser, at_rest: list[int], weights: list[float]
    ) -> None:
        """The roots of `specialise` are the signals, and then the reward's terms."""
        g, count, places = self._graph, len(self.present), defaultdict(list)
        for place, root in enumerate(specialise.roots):
            places[root].append(place)
        for atom in range(len(self._simulator.coding.atoms)):
            changes = [
                (place, self._difference(changed, at_rest[place]))
                for node, changed in specialise.changes((atom,)).items()
                for place in places.get(node, ())
            ]
            self.effects += [(atom, p, by) for p, by in changes if p < count and by != ZERO]
            terms = [(g.constant(weights[p - count]), by) for p, by in changes if p >= count]
            self.rewards.append(g.add(*(g.apply("mul", *term) for term in terms)))

    def _difference(self, after: int, before: int) -> int:
        return ZERO if after == before else self._graph.apply("sub", after, before)
