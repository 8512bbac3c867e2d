"""More than one step of improvement on a policy that the user names.

A search that rolls a poor policy out undoes at the next step what it has gained. So the session
learns a policy of its own, and searches around both. The gain is still that over the user's: each
change of policy adds the difference of their values, in the state where it happens.
"""

from collections import defaultdict

import numpy as np

from ippc_ospi.agent.base_policy import BasePolicy
from ippc_ospi.agent.config import Options
from ippc_ospi.deadline import Deadline, OutOfTime
from ippc_ospi.estimates import Estimate, compare
from ippc_ospi.policies import Policy
from ippc_ospi.policies.rollouts import following, returns
from ippc_ospi.search.audit import Lead
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.noise import random_keys

_FEWEST_PAIRS, _MOST_PAIRS = 16, 4096
_TESTED_PAIRS = 256  # at most, before a policy joins
_MOST_TIMEOUTS = 8
_CONFIDENCE = 2.0  # standard errors

Change = tuple[Policy, Policy, int]  # from which, to which, and with how many steps to go


def is_wanted(options: Options, simulator: Simulator) -> bool:
    """Not where the user has fixed the amount of learning, the tree or its leaves."""
    learning, search = options.config.learning, options.config.search
    may_learn = learning.share > 0 and not learning.iterations and simulator.ground.dynamics
    is_open = search.leaves_shape_open and not search.samples
    is_open = is_open and options.own_leaf is options.own_choice is None
    return options.agent == "search" and bool(may_learn) and is_open


class Improvement:
    """Decides whether a learned policy joins the given one, and measures what that gains."""

    def __init__(self, simulator: Simulator, given: BasePolicy, rng: np.random.Generator) -> None:
        self.given, self._simulator, self._rng = given, simulator, rng
        self._playing, self._round = given.policy, 0
        self._states: dict[Change, np.ndarray] = {}
        self._rounds: dict[Change, list[int]] = defaultdict(list)  # until its lead is known
        self._leads: list[Lead] = []
        self._timeouts = 0

    def better(self, learned: BasePolicy, deadline: Deadline) -> BasePolicy:
        """The learned policy if it earns significantly more, and otherwise the user's."""
        simulator = self._simulator
        change = self.given.policy, learned.policy, simulator.problem.horizon
        try:
            lead = self._lead(change, simulator.initial_state, _TESTED_PAIRS, deadline)
        except OutOfTime:
            self._timeouts += 1
            return self.given
        self._timeouts = 0
        return learned if lead.exceeds_zero(_CONFIDENCE) else self.given

    @property
    def is_undecided(self) -> bool:
        """Whether `better` should be asked again. Just after learning, the clock may have nothing
        to spare, but each round frees some of its reserve."""
        return 0 < self._timeouts < _MOST_TIMEOUTS

    def follow(self, policy: Policy, states: np.ndarray, steps_to_go: int, number: int) -> None:
        """That policy plays now, in the round of that `number`. Each begins with the user's."""
        if number != self._round:
            self._playing, self._round = self.given.policy, number
        if policy is not self._playing:
            change, self._playing = (self._playing, policy, steps_to_go), policy
            self._states.setdefault(change, states)  # only that at a round's start comes twice
            self._rounds[change].append(number)

    def leads(self, deadline: Deadline) -> list[Lead]:
        """Of each change, on fresh noise, after the session."""
        problem = self._simulator.problem
        for change in list(self._rounds):
            own = deadline.within(deadline.seconds_left / 2 / len(self._rounds))
            lead = self._lead(change, self._states[change], _MOST_PAIRS, own)
            weight = problem.discount ** (problem.horizon - change[2])
            self._leads.append(Lead(self._rounds.pop(change), lead, weight))
        return self._leads

    @np.errstate(over="ignore", invalid="ignore")  # a bad real action can blow a state up
    def _lead(
        self, change: Change, particles: np.ndarray, most: int, deadline: Deadline
    ) -> Estimate:
        """By paired rollouts to the end of the round."""
        simulator, (*policies, steps_to_go), found = self._simulator, change, np.empty((2, 0))
        while (done := found.shape[1]) < most and not (done and deadline.has_passed()):
            keys = random_keys(self._rng, done or _FEWEST_PAIRS)
            terms = columns(particles, keys % particles.shape[1]), np.full(len(keys), steps_to_go)
            batch = [returns(simulator, following(own), *terms, keys, deadline) for own in policies]
            found = np.hstack([found, batch])
        return compare(found[1], found[0])
