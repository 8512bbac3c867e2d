"""What a policy sees of a history: the belief's marginals, and the last observation.

Policy files name these rows by position, so their order cannot change. It does not depend on the
filter. Each state fluent gives a chance if it is boolean, a chance for each value if it is an enum,
and otherwise a mean and then a standard deviation. The observation fluents follow.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ippc_ospi.kernels import kernel
from ippc_ospi.problem import Layout, Problem
from ippc_ospi.problem.layout import Fluent

MEAN, DEVIATION = -1, -2
DEVIATION_SUFFIX = ".sd"


class Summary:
    """The layout of the rows that stand for a belief."""

    def __init__(self, problem: Problem) -> None:
        fluents, statistics = list[Fluent](), list[tuple[int, int]]()
        for fluent in problem.states.fluents:
            for part, values in _parts(fluent):
                fluents.append(dataclasses.replace(part, start=len(statistics)))
                rows = range(fluent.rows.start, fluent.rows.stop)
                statistics += [(row, value) for row in rows for value in values]
        # For each marginal: the state's row, and the value whose chance it is or else which moment.
        self.rows, self.values = np.array(statistics, np.int64).reshape(-1, 2).T.copy()
        self.marginals = Layout(fluents)
        observed = problem.observations.fluents
        fluents += [dataclasses.replace(f, start=f.start + len(statistics)) for f in observed]
        self.layout = Layout(fluents)

    def of_particles(self, particles: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """(marginals, batch) from (state rows, particles, batch), and (particles, batch)."""
        if weights is None:
            weights = np.full(particles.shape[1:], 1 / particles.shape[1])
        return marginals(np.ascontiguousarray(particles, float), weights, self.rows, self.values)

    def describe(self, found: np.ndarray) -> str:
        """As RDDL would list a state, with a chance or a spread where there is doubt."""
        parts = []
        for row, value in enumerate(found.tolist()):
            label = self.marginals.label(row)
            if self.values[row] == MEAN:
                spread = found[(self.rows == self.rows[row]) & (self.values == DEVIATION)][0]
                parts.append(f"{label}={value:.4g}" + (f" ± {spread:.2g}" if spread > 1e-9 else ""))
            elif self.values[row] >= 0 and value >= 0.005:
                parts.append(label if value > 1 - 1e-9 else f"{label} {value:.1%}")
        return ", ".join(parts)


@kernel()
def marginals(
    particles: np.ndarray, weights: np.ndarray, rows: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Moments are taken about the first particle, so a fluent that is known comes out exactly."""
    _, count, batch = particles.shape
    result, means, squares = np.empty((len(rows), batch)), np.empty(batch), np.empty(batch)
    for place, value in enumerate(values):
        samples, own = particles[rows[place]], result[place]
        for j in range(batch):
            own[j] = samples[0, j] == value if value >= 0 else samples[0, j]
            means[j] = squares[j] = 0.0
        for i in range(count):
            for j in range(batch):
                gap = (samples[i, j] == value if value >= 0 else samples[i, j]) - own[j]
                means[j] += weights[i, j] * gap
                squares[j] += weights[i, j] * gap * gap
        for j in range(batch):
            variance = max(squares[j] - means[j] ** 2, 0.0)
            own[j] = variance**0.5 if value == DEVIATION else own[j] + means[j]
    return result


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
