"""Matrix operations and multivariate draws, unrolled into a graph. Arrays here hold nodes."""

import itertools
from functools import reduce

import numpy as np

from ippc_ospi.simulator.compiler.distributions import Distributions
from ippc_ospi.simulator.compiler.graph import ONE, ZERO, Graph, NotCompilable


def cholesky(g: Graph, matrix: np.ndarray) -> np.ndarray:
    """The lower factor, by the Cholesky-Banachiewicz recurrence."""
    lower = np.full(matrix.shape, ZERO)
    for i, j in zip(*np.tril_indices(len(matrix)), strict=True):
        rest = g.apply("sub", int(matrix[i, j]), _dot(g, lower[i, :j], lower[j, :j]))
        lower[i, j] = g.apply("sqrt", rest) if i == j else g.apply("div", rest, int(lower[j, j]))
    return lower


def determinant(g: Graph, matrix: np.ndarray) -> int:
    return _gauss_jordan(g, matrix.tolist())


def inverse(g: Graph, matrix: np.ndarray) -> np.ndarray:
    rows = np.hstack([matrix, np.where(np.eye(len(matrix)), ONE, ZERO)]).tolist()
    _gauss_jordan(g, rows)
    return np.array(rows)[:, len(matrix) :]


def pseudo_inverse(g: Graph, matrix: np.ndarray) -> np.ndarray:
    """Only of constants: a singular value decomposition has no fixed number of steps."""
    if any(g[node].operation != "constant" for node in matrix.flat) or np.ptp(matrix.shape):
        raise NotCompilable("it uses `pinverse` on a matrix that varies")
    numbers = np.linalg.pinv([[g[node].value for node in row] for row in matrix])
    return np.array([[g.constant(number) for number in row] for row in numbers])


def draw_vector(draws: Distributions, name: str, *parameters: np.ndarray) -> list[int]:
    """With the parameters as pyRDDLGym reads them."""
    g = draws.graph
    if name == "Dirichlet":
        parts = [draws.sample("Gamma", shape, ONE) for shape in parameters[0].tolist()]
        return [g.apply("div", part, g.add(*parts)) for part in parts]
    if name == "Multinomial":  # a chain of binomials
        left, chances, counts = int(parameters[0]), parameters[1].tolist(), []
        tails = list(itertools.accumulate(chances[::-1], g.add))[::-1]
        for chance, tail in zip(chances[:-1], tails, strict=False):
            share = g.select(g.apply("lt", ZERO, tail), g.apply("div", chance, tail), ZERO)
            counts.append(draws.sample("Binomial", left, share))
            left = g.apply("sub", left, counts[-1])
        return [*counts, left]
    means, factor = parameters[0].tolist(), cholesky(g, parameters[1])
    standard = ("Normal", ZERO, ONE) if len(parameters) == 2 else ("Student", int(parameters[2]))
    noise = np.array([draws.sample(*standard) for _ in means])
    return [g.add(mean, _dot(g, row, noise)) for mean, row in zip(means, factor, strict=True)]


def _dot(g: Graph, left: np.ndarray, right: np.ndarray) -> int:
    pairs = zip(left.tolist(), right.tolist(), strict=True)
    return g.add(*(g.apply("mul", a, b) for a, b in pairs))


def _gauss_jordan(g: Graph, rows: list[list[int]]) -> int:
    """Reduce `rows` in place, with partial pivoting, and return the determinant."""
    f, factors = g.apply, []
    for k in range(len(rows)):
        for other in range(k + 1, len(rows)):
            swaps = f("lt", f("abs", rows[k][k]), f("abs", rows[other][k]))
            pairs = list(zip(rows[k], rows[other], strict=True))
            rows[k] = [g.select(swaps, b, a) for a, b in pairs]
            rows[other] = [g.select(swaps, a, b) for a, b in pairs]
            factors.append(g.select(swaps, g.constant(-1), ONE))
        factors.append(pivot := rows[k][k])
        divisor = g.select(f("eq", pivot, ZERO), ONE, pivot)  # so that a determinant can be 0
        rows[k] = [f("div", entry, divisor) for entry in rows[k]]
        for i, row in enumerate(rows):
            if i != k:
                rows[i] = [f("sub", a, f("mul", row[k], rows[k][j])) for j, a in enumerate(row)]
    return reduce(lambda a, b: f("mul", a, b), factors)
