"""The optima of `toy_workshop`, `vault` and `convoy`, worked out without the planner."""

import re
from pathlib import Path

import numpy as np


def toy_workshop() -> float:
    """Each part that is needed takes a geometric number of steps. The horizon costs under 1e-6."""
    text = (Path(__file__).parent / "toy_workshop" / "instance.rddl").read_text()
    needed = set(re.findall(r"WANTED\((\w+)\)", text))
    for part, other in reversed(re.findall(r"NEEDS\((\w+),(\w+)\)", text)):
        needed |= {other} if part in needed else set()
    return 100 * (0.8 * 0.97 / (1 - 0.2 * 0.97)) ** len(needed)


def vault() -> float:
    """The corridor, and four side passages there and back, each with a search."""
    return -((12 + 4 * 6) / 0.9 + 4)


def convoy() -> float:
    """By the separation principle: the regulator's cost, and that of the filter's errors."""
    one, zero, links = np.eye(5), np.zeros((5, 5)), np.diff(np.eye(5), axis=0)
    a, b, c = np.block([[one, one / 2], [zero, one]]), np.vstack([zero, one / 2]), np.eye(5, 10)
    q, gusts = c.T @ (0.1 * one + links.T @ links) @ c, np.diag([0.0] * 5 + [0.2] * 5)
    errors = [np.zeros((10, 10))]
    for _ in range(29):
        prior = a @ errors[-1] @ a.T + gusts
        errors.append(prior - prior @ c.T @ np.linalg.solve(c @ prior @ c.T + 0.3 * one, c @ prior))
    cost, to_go = 0.0, np.zeros((10, 10))
    for error in reversed(errors):
        saving = a.T @ to_go @ b @ np.linalg.solve(0.5 * one + b.T @ to_go @ b, b.T @ to_go @ a)
        cost += np.trace(to_go @ gusts) + np.trace(saving @ error)
        to_go = q + a.T @ to_go @ a - saving
    return -cost


if __name__ == "__main__":
    for answer in (toy_workshop, vault, convoy):
        print(answer.__name__, answer())
