"""A player for one session. Whatever fails inside it, it still answers with a legal action."""

import time
from collections.abc import Iterator

import numpy as np

from ippc_ospi.agent.clock import Clock
from ippc_ospi.agent.config import Options
from ippc_ospi.agent.listener import Listener
from ippc_ospi.agent.selection import Selection
from ippc_ospi.agent.training import Training
from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.policies import Policy
from ippc_ospi.policies.baselines import NoopPolicy, RandomPolicy
from ippc_ospi.problem import Problem
from ippc_ospi.search.online import OnlineSearch
from ippc_ospi.simulator import Referee, build_simulator

_MIN_SEARCH_SECONDS = 5e-4


class Player:
    def __init__(
        self,
        problem: Problem,
        options: Options,
        clock: Clock,
        listener: Listener,
        stop: Deadline = NEVER,
    ) -> None:
        self.problem, self.options, self.clock, self.listener = problem, options, clock, listener
        self.simulator = simulator = build_simulator(problem, prune=True)
        if simulator.ground.obstacle:
            listener.notice(
                f"planning with pyRDDLGym's slow simulator, because {simulator.ground.obstacle}"
            )
        self.search_seconds, self.departures, self.dead_ends = 0.0, 0, 0
        self._rng, self._told = np.random.default_rng(options.seed), set[str]()
        self._noop = NoopPolicy(simulator.legal_actions)
        self.policy: Policy = self._noop
        self.policy_source: str | None = None
        self.training: Training | None = None
        self._online: OnlineSearch | None = None
        self._selection: Selection | None = None
        self._is_mid_round = False
        self._decision_seconds = 0.0  # what searching is expected to take
        if options.agent == "random":
            self.policy = RandomPolicy(simulator.legal_actions, self._rng)
        elif options.agent != "noop":
            self.training = Training(simulator, options, clock, listener, stop)
            self._prepare_selection()
            self._adopt_policy()

    def prepare(self) -> None:
        """Do any learning that is due."""
        if self.training and self.training.advance(self._is_mid_round):
            self._adopt_policy()

    def begin_round(self, rounds_left: int) -> None:
        self.clock.begin_round(rounds_left)
        self._is_mid_round = False
        if self._online:
            self._online.begin_round(self.clock.seconds_a_step())

    def act(self, state: np.ndarray, steps_to_go: int) -> np.ndarray:
        """`state` and the action are vectors in the problem's own layouts."""
        start = time.monotonic()
        self.prepare()
        self._is_mid_round = True
        learned, offered = time.monotonic(), self.clock.seconds_a_step()
        batch = self.simulator.batch_of(state)
        searched = self._search(batch, steps_to_go, offered)
        searching = time.monotonic() - learned
        self.search_seconds += searching
        candidates = self._candidates(searched, batch, steps_to_go)
        action = next((action for action in candidates if self._is_legal(batch, action)), None)
        coding = self.simulator.coding
        vector = self._dead_end(state) if action is None else coding.to_vector(action[:, 0])
        self.clock.end_step(offered, searching, learned - start)
        return vector

    def close(self) -> None:
        if self.training:
            self.training.close()

    def _prepare_selection(self) -> None:
        if self.options.config.learning.network == "auto" and not self.options.policy:
            try:
                self._selection = Selection.of(self.simulator, self.clock, self.options.seed)
            except Exception as error:
                self._tell_once(f"the greedy policy failed ({error!r}); playing on without it")

    def _adopt_policy(self) -> None:
        assert self.training
        trained, self.policy_source = self.training.trained, self.training.source
        self.policy = trained.policy if trained else self._noop
        if self._selection and (not trained or self._selection.beats(self.policy)):
            self.policy, self._online = self._selection.policy, None  # too slow to search with
            self.policy_source = "marginal"
            self._tell_once("the first-order greedy policy is the best, and plays without search")
        elif self.options.agent == "search":
            self._online = OnlineSearch(
                self.simulator, self.policy, trained.value if trained else None,
                self.options.config.search, self._rng, trained.horizon_errors if trained else None,
                self.options.threads,
            )  # fmt: skip
            self._online.begin_round(self.clock.seconds_a_step())
            self._decision_seconds = self._online.least_seconds()

    def _search(self, state: np.ndarray, steps_to_go: int, seconds: float) -> np.ndarray | None:
        if (online := self._online) is None:
            return None
        # A fixed amount of search is given up only to save the session, so that runs repeat.
        is_fixed = bool(online.settings.samples) or online.settings.rule == "plain"
        needed = max(self._decision_seconds, _MIN_SEARCH_SECONDS)
        if not (self.clock.affords(needed) if is_fixed else needed <= seconds):
            self._tell_once("time is short, so some steps are played without search")
            self._decision_seconds = max(0.9 * self._decision_seconds, online.least_seconds())
            return None
        start = time.monotonic()
        try:
            decision = online.decide(state, steps_to_go, NEVER.within(seconds))
        except Exception as error:
            self._online = None
            self._tell_once(f"the search failed ({error!r}); playing on with the policy")
            return None
        took = time.monotonic() - start
        self._decision_seconds = took if is_fixed else max(took - seconds, online.least_seconds())
        self.departures += bool(decision and decision.chosen)
        return None if decision is None else decision.action[:, None]

    def _candidates(
        self, searched: np.ndarray | None, state: np.ndarray, steps_to_go: int
    ) -> Iterator[np.ndarray | None]:
        """From the best action to the last resort."""
        yield searched
        if self.policy is self._noop:
            yield self.simulator.coding.noop()
        if self.options.agent == "noop":
            self._tell_once("the no-op is illegal in some states; the least action is played there")
        for policy in (self.policy, self._noop):
            try:
                yield policy.propose(state, np.array([steps_to_go]), 1).actions
            except Exception as error:
                self._tell_once(f"the policy failed ({error!r}); playing any legal action")
        yield self.simulator.legal_actions.rescue(state)

    def _is_legal(self, state: np.ndarray, action: np.ndarray | None) -> bool:
        if action is None or not action.shape[1]:
            return False
        return not self.simulator.violations(state, action)[0]

    def _dead_end(self, state: np.ndarray) -> np.ndarray:
        self.dead_ends += 1
        noop, shown = self.problem.actions.defaults, self.problem.states.describe(state)[:300]
        self._tell_once(
            f"no legal action was found in the state {{{shown}}}. "
            f"For the no-op, {Referee(self.problem).violation(state, noop)}. "
            "It is sent anyway, and the server will end the round"
        )
        return noop

    def _tell_once(self, text: str) -> None:
        if text not in self._told and len(self._told) < 20:
            self._told.add(text)
            self.listener.notice(text)
