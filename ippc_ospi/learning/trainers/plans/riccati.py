"""The backward pass of iterative LQR, with bounds on the actions (Tassa, Mansard and Todorov 2014).

Every array has leading axes for the steps, and then for any number of separate problems.
"""

from typing import NamedTuple

import numpy as np

_ACTIVE_SETS = 3  # guesses at which actions are at their bounds


class Quadratic(NamedTuple):
    """A step to second order in its cost and first order in its dynamics, by the state and then
    the action."""

    jacobians: np.ndarray  # (..., states, states + actions)
    gradients: np.ndarray  # (..., states + actions, 1)
    hessians: np.ndarray  # (..., states + actions, states + actions) positive semi-definite


def backward_pass(
    model: Quadratic, room: tuple[np.ndarray, np.ndarray], damping: np.ndarray, discount: float
) -> tuple[np.ndarray, np.ndarray]:
    """The change of each action, (..., actions), and its feedback gains, (..., actions, states).

    `room` is how far each may fall and rise. `damping`, (problems..., actions), is the
    Levenberg-Marquardt term.
    """
    n, identity = model.jacobians.shape[-2], np.eye(damping.shape[-1])
    slope, curvature = np.zeros((*damping.shape[:-1], n, 1)), np.zeros((*damping.shape[:-1], n, n))
    changes, gains = [], []
    for jacobian, gradient, hessian, fall, rise in reversed([*zip(*model, *room, strict=True)]):
        q = gradient + discount * jacobian.mT @ slope
        qq = hessian + discount * jacobian.mT @ curvature @ jacobian
        by_action, mixed, own = q[..., n:, :], qq[..., n:, :n], qq[..., n:, n:]
        # The last term keeps the matrix regular where rounding has swallowed the damping.
        damped = own * (1 + 1e-9 * identity) + damping[..., None] * identity
        change, gain = _bounded_step(damped, by_action, mixed, fall[..., None], rise[..., None])
        slope = q[..., :n, :] + gain.mT @ (own @ change + by_action) + mixed.mT @ change
        curvature = qq[..., :n, :n] + gain.mT @ (own @ gain + mixed) + mixed.mT @ gain
        slope, curvature = _tame(slope), _tame(curvature + curvature.mT) / 2
        changes.append(change[..., 0])
        gains.append(gain)
    return np.array(changes[::-1]), np.array(gains[::-1])


def _bounded_step(
    hessian: np.ndarray, gradient: np.ndarray, mixed: np.ndarray, fall: np.ndarray, rise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Projected Newton. An action at its bound has no feedback."""
    change, identity = np.zeros_like(gradient), np.eye(hessian.shape[-1])
    is_free = np.zeros(gradient.shape, bool)
    for attempt in range(_ACTIVE_SETS):
        pull, was_free = gradient + hessian @ change, is_free
        is_free = ~(((change <= fall) & (pull > 0)) | ((change >= rise) & (pull < 0)))
        if attempt and (is_free == was_free).all():
            break
        free = np.where(is_free & is_free.mT, hessian, identity)
        solved = -np.linalg.solve(free, np.concatenate([pull, mixed], axis=-1) * is_free)
        change = (change + solved[..., :1]).clip(fall, rise)
    return _tame(change), _tame(solved[..., 1:])


def _tame(values: np.ndarray) -> np.ndarray:
    return np.fmin(np.fmax(values, -1e100), 1e100)
