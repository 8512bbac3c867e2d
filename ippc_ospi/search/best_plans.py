"""The best plans known, in a problem where nothing is random. They are only ever improved."""

import contextlib
from dataclasses import dataclass

import numpy as np

from ippc_ospi.choice.batched import Chooser
from ippc_ospi.deadline import Deadline, OutOfTime
from ippc_ospi.policies import Policy
from ippc_ospi.policies.rollouts import scripted
from ippc_ospi.policies.trajectories import Trajectories, most_trajectories, record
from ippc_ospi.search.decision import Decision
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.analysis.relevance import irrelevant_reals

_TOLERANCE = 1e-9  # the referee may round otherwise
_WAVE_SECONDS = 4e-4  # a step of a batch of rollouts should not take much longer
_MAX_PLANS = 16
_PATIENCE = 50  # batches


@dataclass
class _Plan:
    """To the end of the round. Each list has an entry a step."""

    steps_to_go: int  # at its first step
    states: list[np.ndarray]
    actions: list[np.ndarray]
    values: list[float]  # the return from that step on
    rollouts: list[Decision | None]  # of each root action followed by the policy, once tried
    failures: int = 0  # batches of runs that have been tried since it last improved

    def splice(self, step: int, tail: "_Plan", discount: float) -> None:
        gain = tail.values[0] - self.values[step]
        earlier = [v + gain * discount ** (step - t) for t, v in enumerate(self.values[:step])]
        self.states[step:], self.actions[step:], self.failures = tail.states, tail.actions, 0
        self.values, self.rollouts[step + 1 :] = earlier + tail.values, tail.rollouts[1:]


class BestPlans:
    """A state is a batch of one. Any method may raise `OutOfTime`, which loses no plan."""

    def __init__(self, simulator: Simulator, policy: Policy, rng: np.random.Generator) -> None:
        self.simulator, self.policy, self.rng = simulator, policy, rng
        self._plans: list[_Plan] = []
        self._inherited: list[_Plan] = []  # found around another policy
        rows = np.arange(simulator.problem.states.size)
        self._rows = np.setdiff1d(rows, irrelevant_reals(simulator.ground))
        self._batch = int(min(_WAVE_SECONDS / simulator.step_cost, most_trajectories(simulator)))

    @property
    def has_converged(self) -> bool:
        """Whether no single departure from the plan for a whole round is left to try."""
        return bool(self._plans) and all(_longest(self._plans).rollouts)

    def inherit(self, earlier: "BestPlans") -> None:
        """A new policy does not give up the best plans either."""
        plans = earlier._plans + earlier._inherited
        self._inherited = [*earlier._plans[-1:], _longest(plans)] if plans else []

    def improve(
        self, state: np.ndarray, steps_to_go: int, choose: Chooser, deadline: Deadline, ahead: bool
    ) -> None:
        """Try the root actions here and, if `ahead`, in the plan's later states too."""
        plan, now = self._locate(state, steps_to_go, deadline)
        with contextlib.suppress(OutOfTime):
            while not deadline.has_passed():
                last = len(plan.states) if ahead else min(now + 1, len(plan.states))
                if not (untried := [t for t in range(now, last) if not plan.rollouts[t]]):
                    break
                self._try(plan, np.array(untried[: self._batch // 8 + 1]), choose, deadline)

    def explore(self, state: np.ndarray, steps_to_go: int, deadline: Deadline) -> None:
        """Try runs of departures, until many in a row have failed. They cross the plateaus on
        which no single departure changes the return."""
        plan, now = self._locate(state, steps_to_go, deadline)
        with contextlib.suppress(OutOfTime):
            while plan.states and plan.failures < _PATIENCE and not deadline.has_passed():
                self._try_runs(plan, now, deadline)

    def consider(
        self, state: np.ndarray, steps_to_go: int, script: np.ndarray, deadline: Deadline
    ) -> None:
        """Try the actions of `script`, which is (steps, action rows), followed by the policy."""
        plan, now = self._locate(state, steps_to_go, deadline)
        lengths, times = np.array([len(script)]), np.array([steps_to_go])
        played = self._roll_out(state, times, script[:, :, None], lengths, deadline)
        self._adopt(plan, np.array([now]), played)

    def decision(
        self, state: np.ndarray, steps_to_go: int, found: Decision | None, deadline: Deadline
    ) -> Decision | None:
        """The plan's action, shown among those of `found` or else among the rollouts'."""
        plan, now = self._locate(state, steps_to_go, deadline)
        if not plan.actions:
            return None
        if not (found := found or plan.rollouts[now]):
            own = self.policy.propose(state, np.array([steps_to_go]), 1).actions
            found = Decision.unsearched(own, "")
        reason = f"nothing is random, and it begins the best plan, worth {plan.values[now]:.6g}"
        return found.choosing(plan.actions[now], reason)

    def _locate(self, state: np.ndarray, steps_to_go: int, deadline: Deadline) -> tuple[_Plan, int]:
        """A plan that passes through this state, and the step at which it does."""
        for plan, step in _places(self._plans, steps_to_go):
            expected, met = plan.states[step][self._rows], state[self._rows, 0]
            if np.array_equal(expected, met) or (
                np.allclose(expected, met, _TOLERANCE, _TOLERANCE**2)
                and not self.simulator.violations(state, plan.actions[step][:, None])[0]
            ):
                return plan, step
        # Rounding can carry the referee away from a plan, whose actions may still be the best.
        places = _places(self._plans + self._inherited, steps_to_go)
        rests = [[], *(plan.actions[step:] for plan, step in places)]
        script = self.simulator.coding.noop(len(rests))[None].repeat(steps_to_go, axis=0)
        for column, rest in enumerate(rests[1:], start=1):
            script[: len(rest), :, column] = rest
        lengths, times = np.array([*map(len, rests)]), np.full(len(rests), steps_to_go)
        starts = state.repeat(len(rests), axis=1)
        played = self._roll_out(starts, times, script[: lengths.max()], lengths, deadline)
        best = int(played.totals(self.simulator.problem.discount).argmax())
        self._plans.append(self._plan_of(played, best))
        if len(self._plans) > _MAX_PLANS:  # the oldest goes, unless it is the whole round's
            del self._plans[1 if self._plans[0] is _longest(self._plans) else 0]
        return self._plans[-1], 0

    def _try(self, plan: _Plan, steps: np.ndarray, choose: Chooser, deadline: Deadline) -> None:
        states, times = np.column_stack([plan.states[t] for t in steps]), plan.steps_to_go - steps
        roots = choose(states, times, 0, np.zeros_like(steps))
        owners, lengths = roots.owners, np.ones(len(roots.owners))
        starts = states.take(owners, axis=1)
        played = self._roll_out(starts, times[owners], roots.actions[None], lengths, deadline)
        totals = played.totals(self.simulator.problem.discount)
        for owner, step in enumerate(steps.tolist()):
            own = owners == owner
            plan.rollouts[step] = Decision.exact(roots.actions[:, own], totals[own])
        self._adopt(plan, steps[owners], played)

    def _try_runs(self, plan: _Plan, now: int, deadline: Deadline) -> None:
        """From a random step on, hold random actions for a while. Then half of the batch goes
        back to the policy, and half to the plan's later actions."""
        rng, count, states = self.rng, max(self._batch, 2), np.column_stack(plan.states)
        steps = now + ((len(plan.states) - now) * rng.random(count) ** 2).astype(int)
        times, offsets = plan.steps_to_go - steps, np.arange(plan.steps_to_go - now)[:, None]
        runs = np.ceil(times ** rng.random(count))  # log-uniform, as are the holds
        holds = np.ceil(runs ** rng.random(count)).astype(int)
        drawn = self.simulator.useful_actions.sample(states.take(steps, axis=1), rng).actions
        pool = np.column_stack([*plan.actions, drawn])
        picks = -1 - rng.integers(max(drawn.shape[1], 1), size=(len(offsets), count))
        held = np.take_along_axis(picks, offsets // holds, axis=0)
        chosen = np.where(offsets < runs, held, np.minimum(steps + offsets, len(plan.actions) - 1))
        lengths = np.where(np.arange(count) % 2, runs, times)
        script = np.ascontiguousarray(pool[:, chosen].swapaxes(0, 1))
        played = self._roll_out(states.take(steps, axis=1), times, script, lengths, deadline)
        plan.failures += 1
        self._adopt(plan, steps, played)

    def _adopt(self, plan: _Plan, steps: np.ndarray, played: Trajectories) -> None:
        """Splice in the rollout that gains most, if any does. Each left the plan at its step."""
        discount, known = self.simulator.problem.discount, np.array(plan.values)[steps]
        gains = played.totals(discount) - known - _TOLERANCE * np.maximum(np.abs(known), 1)
        if (gains > 0).any():
            best = int((gains.clip(min=0) * discount ** (steps - steps.min())).argmax())
            plan.splice(int(steps[best]), self._plan_of(played, best), discount)

    def _roll_out(
        self,
        states: np.ndarray,
        steps_to_go: np.ndarray,
        script: np.ndarray,
        lengths: np.ndarray,
        deadline: Deadline,
    ) -> Trajectories:
        act = scripted(self.simulator, script, lengths, self.policy)
        keys, steps = np.zeros(len(lengths), np.uint32), int(steps_to_go.max(initial=1))
        return record(self.simulator, act, states, steps_to_go, keys, steps, deadline)

    def _plan_of(self, played: Trajectories, column: int) -> _Plan:
        steps, values = np.flatnonzero(played.has_acted[:, column]), [0.0]
        for reward in played.rewards[steps[::-1], column].tolist():
            values.append(reward + self.simulator.problem.discount * values[-1])
        return _Plan(
            int(played.steps_to_go[0, column]),
            list(played.states[steps, :, column]),
            list(played.actions[steps, :, column]),
            np.nan_to_num(values[:0:-1], nan=-1e300, neginf=-1e300).tolist(),
            [None] * len(steps),
        )


def _places(plans: list[_Plan], steps_to_go: int) -> list[tuple[_Plan, int]]:
    """The plans that have a step with so many to go, the latest first, each with that step."""
    places = [(plan, plan.steps_to_go - steps_to_go) for plan in reversed(plans)]
    return [(plan, step) for plan, step in places if 0 <= step < len(plan.states)]


def _longest(plans: list[_Plan]) -> _Plan:
    return max(plans, key=lambda plan: plan.steps_to_go)
