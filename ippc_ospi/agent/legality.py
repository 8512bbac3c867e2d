"""The last word on what is sent: the best action that the referee will accept."""

from collections.abc import Callable, Iterator

import numpy as np

from ippc_ospi.agent.base_policy import BasePolicy
from ippc_ospi.belief.tracking import NO_SURE_ACTION, Tracker
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.referee import Referee
from ippc_ospi.search.decision import Decision
from ippc_ospi.simulator import Simulator

_SUBSTITUTES = 16  # for a policy's action that the referee would refuse


class Legality:
    """Checks an action against the referee's rules, and finds another if it would be refused."""

    def __init__(
        self, simulator: Simulator, tracker: Tracker, tell: Callable[[str], None], wants_noop: bool
    ) -> None:
        self._simulator, self._tracker, self._tell = simulator, tracker, tell
        self._wants_noop, self.dead_ends = wants_noop, 0
        # NumPy's order of addition follows the layout of its arrays, which the compiler cannot see.
        problem = simulator.problem
        is_unsure = problem.semantics == "pyrddlgym" and simulator.ground.preconditions_round
        self._referee = Referee(problem) if is_unsure else None

    def action(
        self, searched: Decision | None, base: BasePolicy, state: np.ndarray, steps_to_go: int
    ) -> np.ndarray:
        """(action rows, 1)"""
        candidates = self._candidates(searched, base, state, steps_to_go)
        action = next(filter(self._is_legal, candidates), None)
        return self._last_resort() if action is None else action

    def _candidates(
        self, searched: Decision | None, base: BasePolicy, state: np.ndarray, steps_to_go: int
    ) -> Iterator[np.ndarray | None]:
        """From the best action to the last resort."""
        simulator = self._simulator
        if searched:
            yield searched.action[:, None]
        if base.source == "noop":
            yield simulator.coding.noop()
        if self._wants_noop:
            self._tell("the no-op is illegal in some states; the least action is played there")
        own, least = base.policy, NoopPolicy(simulator)
        for policy, count in ((own, 1), (own, _SUBSTITUTES), (least, 1)):
            try:
                found = policy.propose(state, np.array([steps_to_go]), count)
                yield from found.actions.T[..., None]
            except Exception as error:
                self._tell(f"the policy failed ({error!r}); playing any legal action")
        yield simulator.legal_actions.rescue(state)

    def _is_legal(self, action: np.ndarray | None) -> bool:
        if action is None or not action.shape[1] or not self._tracker.allows(action):
            return False
        vector = self._simulator.coding.to_vector(action[:, 0])
        return not (
            self._referee and self._referee.violation(self._tracker.particles[:, 0], vector)
        )

    def _last_resort(self) -> np.ndarray:
        if (action := self._tracker.least_risky_action()) is not None:
            self._tell(NO_SURE_ACTION)
            return action
        self.dead_ends += 1
        problem, state = self._simulator.problem, self._tracker.particles[:, 0]
        shown = problem.states.describe(state)[:300]
        self._tell(
            f"no legal action was found in the state {{{shown}}}. "
            f"For the no-op, {Referee(problem).violation(state, problem.actions.defaults)}. "
            "It is sent anyway, and the server will end the round"
        )
        return self._simulator.coding.noop()
