"""What a policy sees of a history: the belief's marginals, and the last observation.

Policy files name these rows by position, so their order cannot change. It does not depend on the
filter. Each state fluent gives a chance if it is boolean, a chance for each value if it is an enum,
and otherwise a mean and then a standard deviation. The observation fluents follow.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ippc_ospi.problem import Layout, Problem
from ippc_ospi.problem.layout import Fluent
from ippc_ospi.simulator.compiler.operations import Range

CHANCE_RANGE = Range(0, 1, False)
MEAN, DEVIATION = -1, -2
DEVIATION_SUFFIX = ".sd"


class Summary:
    def __init__(self, problem: Problem) -> None:
        fluents, statistics = list[Fluent](), list[tuple[int, int]]()
        for fluent in problem.states.fluents:
            for part, values in _parts(fluent):
                fluents.append(dataclasses.replace(part, start=len(statistics)))
                rows = range(fluent.rows.start, fluent.rows.stop)
                statistics += [(row, value) for row in rows for value in values]
        # For each marginal: the state's row, and the value whose chance it is or else which moment.
        self.rows, self.values = np.array(statistics, np.int64).reshape(-1, 2).T
        self.marginals = Layout(fluents)
        observed = problem.observations.fluents
        fluents += [dataclasses.replace(f, start=f.start + len(statistics)) for f in observed]
        self.layout = Layout(fluents)

    def of_particles(self, particles: np.ndarray) -> np.ndarray:
        """(marginals, batch) from (state rows, particles, batch)."""
        samples, is_chance = particles[self.rows], self.values >= 0
        samples[is_chance] = samples[is_chance] == self.values[is_chance, None, None]
        result = samples.mean(axis=1)
        result[self.values == DEVIATION] = samples[self.values == DEVIATION].std(axis=1)
        return result

    def describe(self, marginals: np.ndarray) -> str:
        """As RDDL would list a state, with a chance or a spread where there is doubt."""
        parts = []
        for row, value in enumerate(marginals.tolist()):
            label = self.marginals.label(row)
            if self.values[row] == MEAN:
                spread = marginals[(self.rows == self.rows[row]) & (self.values == DEVIATION)][0]
                parts.append(f"{label}={value:.4g}" + (f" ± {spread:.2g}" if spread > 1e-9 else ""))
            elif self.values[row] >= 0 and value >= 0.005:
                parts.append(label if value > 1 - 1e-9 else f"{label} {value:.1%}")
        return ", ".join(parts)


def _parts(fluent: Fluent) -> Iterator[tuple[Fluent, range | list[int]]]:
    plain = dataclasses.replace(fluent, kind="chance", values=(), default=0.0)
    if fluent.kind == "bool":
        yield plain, [1]
    elif fluent.kind == "enum":
        parameters = (*fluent.parameters, fluent.values)
        yield dataclasses.replace(plain, parameters=parameters), range(fluent.value_count)
    else:
        yield dataclasses.replace(plain, kind="real"), [MEAN]
        yield (
            dataclasses.replace(plain, kind="real", name=fluent.name + DEVIATION_SUFFIX),
            [DEVIATION],
        )
