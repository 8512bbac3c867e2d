"""A player for one session. Whatever fails inside it, it still answers with a legal action."""

import contextlib
import time
from collections.abc import Iterator

import numpy as np

from ippc_ospi.agent.clock import Clock
from ippc_ospi.agent.config import Options
from ippc_ospi.agent.listener import Listener
from ippc_ospi.agent.own import own_policy, settings_for, with_own_leaf
from ippc_ospi.agent.selection import DESCRIPTIONS, BasePolicy, Selection
from ippc_ospi.agent.training import Training
from ippc_ospi.belief import planning_simulator
from ippc_ospi.belief.tracking import NO_SURE_ACTION, BlindTracker, track
from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.estimates import Estimate
from ippc_ospi.policies.baselines import NoopPolicy, RandomPolicy
from ippc_ospi.problem import Problem
from ippc_ospi.search.audit import Audit, Gains
from ippc_ospi.search.decision import Decision
from ippc_ospi.search.online import OnlineSearch
from ippc_ospi.simulator import Referee, Simulator
from ippc_ospi.simulator.compiler.graph import STATE
from ippc_ospi.simulator.ground_model import NO_TIME
from ippc_ospi.workers import ALONE, Workers

_ROUNDS_TO_JUDGE = 3  # whether a search pays, in a random problem
_STEPS_BEFORE_COMPILING = 2  # a second time
_SUBSTITUTES = 16  # for a policy's action that the referee would refuse
_MOST_NODES_TO_SEND = 200_000  # about a second
_LAST_AUDIT_SECONDS = 5.0  # off the clock


class Player:
    def __init__(
        self,
        problem: Problem,
        options: Options,
        clock: Clock,
        listener: Listener,
        stop: Deadline = NEVER,
        workers: Workers = ALONE,
    ) -> None:
        self.problem, self.options, self.clock, self.listener = problem, options, clock, listener
        self._stop, self._workers = stop, workers
        if workers.cores > 1:
            workers.most_patience = clock.for_a_worker
        self.compiling_seconds = self.search_seconds = self.learning_seconds = 0.0
        self.departures = self.dead_ends = 0
        self._rng, self._told = np.random.default_rng(options.seed), set[str]()
        self._gains, self._audits = Gains(), list[Audit]()
        self._is_mid_round = False
        self._set_up(self._compiled(clock.for_compiling()))
        if obstacle := self.simulator.ground.obstacle:
            listener.notice(f"planning with the referee's slow simulator, because {obstacle}")
        # If compiling is to be tried again: this round's percepts and actions until then.
        is_pending = obstacle == NO_TIME and options.agent in ("search", "policy")
        self._history: list[tuple[np.ndarray, np.ndarray]] | None = [] if is_pending else None

    def _compiled(self, deadline: Deadline) -> Simulator:
        prune = self.options.own_policy is self.options.own_leaf is None  # they may read any fluent
        return planning_simulator(self.problem, prune, deadline)

    def _set_up(self, simulator: Simulator) -> None:
        """All that hangs on the simulator."""
        options, clock, listener, workers = self.options, self.clock, self.listener, self._workers
        self.simulator, is_blind = simulator, _can_play_blind(simulator, options)
        self.tracker = (
            BlindTracker(simulator) if is_blind else track(simulator, self._rng, self._tell_once)
        )
        self._noop, self._selection = NoopPolicy(simulator), Selection(simulator, options.seed)
        self.base = BasePolicy(self._noop, "noop")
        # NumPy's order of addition follows the layout of its arrays, which the compiler cannot see.
        is_unsure = self.problem.semantics == "pyrddlgym" and simulator.ground.preconditions_round
        self._referee = Referee(self.problem) if is_unsure else None
        self.training: Training | None = None
        self._selected_base: BasePolicy | None = None  # until it can take over
        self._online: OnlineSearch | None = None
        self._has_selected = False
        if options.agent == "random":
            self.base = BasePolicy(RandomPolicy(simulator.legal_actions, self._rng), "random")
        elif options.own_policy is not None:
            self._adopt(own_policy(simulator, options.own_policy))
        elif options.agent != "noop" and not is_blind:
            _ = simulator.useful_actions  # built now, while its deadline lasts
            if workers.cores > 1 and len(simulator.ground.graph.nodes) > _MOST_NODES_TO_SEND:
                listener.notice("this problem is too large to send to workers, so it uses one core")
                workers.close()
            workers.share(simulator)
            self.training = Training(simulator, options, clock, listener, self._stop, workers)

    def _compile_again(self) -> float:
        """Once the referee has been timed, it may leave more than was kept for it. Returns the
        time taken."""
        if (history := self._history) is None or self.clock.steps_played < _STEPS_BEFORE_COMPILING:
            return 0.0
        self._history, start = None, time.monotonic()
        if (simulator := self._compiled(self.clock.for_compiling_again())).ground.dynamics:
            self.listener.notice(
                "the referee leaves enough time, so it has been compiled after all"
            )
            self._set_up(simulator)
            for percept, action in history:
                self.tracker.observe(percept)
                self.tracker.action = simulator.coding.from_vector(action)[:, None]
        self.compiling_seconds += (seconds := time.monotonic() - start)
        return seconds

    def prepare(self) -> float:
        """Do any learning that is due, and then choose the base policy. Returns the time taken."""
        if (training := self.training) is None:
            return 0.0
        start = time.monotonic()
        if training.advance(self._is_mid_round, self._search_pays()) or not self._has_selected:
            self._selected_base = self._selected(training)
        if (base := self._selected_base) and (base.policy.can_take_over or not self._is_mid_round):
            self._adopt(base)
            self._selected_base = None
        self.learning_seconds += (seconds := time.monotonic() - start)
        return seconds

    def begin_round(self, rounds_left: int) -> None:
        self.clock.begin_round(rounds_left)
        self.tracker.reset()
        self._history = self._history and []
        self._is_mid_round = False
        self._gains.rounds += 1
        if self._online:
            self._online.begin_round(self.clock.seconds_a_step())

    def act(self, percept: np.ndarray, steps_to_go: int) -> np.ndarray:
        """The state or observation, and the action, are vectors in the problem's own layouts."""
        learning = self._compile_again() + self.prepare()
        offered = self.clock.seconds_a_step()
        self.tracker.limit(self.clock.seconds_an_observation())
        self.tracker.observe(percept)
        batch = self.tracker.states
        searched, searching = None, 0.0
        if self._online:
            deadline = self._search_deadline(self._online, steps_to_go)
            has_time, start = not deadline.has_passed(), time.monotonic()
            searched = self._search(self._online, batch, steps_to_go, deadline)
            searching = time.monotonic() - start if has_time else 0.0  # or else it is overhead
        self.search_seconds, self._is_mid_round = self.search_seconds + searching, True
        candidates = self._candidates(searched, batch[:, :1], steps_to_go)
        action = next(filter(self._is_legal, candidates), None)
        self.tracker.action = action = self._last_resort() if action is None else action
        self.clock.end_step(offered, searching, learning)
        vector = self.simulator.coding.to_vector(action[:, 0])
        if self._history is not None:
            self._history.append((percept, vector))
        return vector

    def close(self) -> None:
        if self.training:
            self.training.close()

    def gain(self) -> Estimate | None:
        """Of the search over its policy, a round. None if the audits cannot be finished."""
        deadline = NEVER.within(_LAST_AUDIT_SECONDS, grace=0)
        with contextlib.suppress(OutOfTime):
            for audit in self._audits:
                audit.settle(deadline)
            policy = self.base.policy
            is_repeated = self.simulator.is_deterministic and not policy.is_random
            return self._gains.estimate(is_repeated or (policy.is_optimal and not self.departures))
        return None

    def _selected(self, training: Training) -> BasePolicy:
        trained = BasePolicy.of(training.trained, training.source) if training.trained else None
        is_first, self._has_selected = not self._has_selected, True
        clock, learning = self.clock, self.options.config.learning
        deadline = clock.for_fixed_work() if learning.iterations else clock.for_selection()
        try:
            is_open = not (self.options.policy or (trained and trained.policy.is_optimal))
            if is_first and learning.network == "auto" and is_open:
                self._selection.add_greedy(clock, deadline)
            best = self._selection.best(trained, deadline)
        except Exception as error:
            self._tell_once(f"comparing policies failed ({error!r}); playing on without that")
            return trained or self.base
        if name := DESCRIPTIONS.get(best.source):
            if trained and self.options.policy:
                self._tell_once(f"{name} earns more than the policy that was given")
                return trained
            self._tell_once(f"{name} is the best policy so far")
        return best

    def _adopt(self, base: BasePolicy) -> None:
        if self._online and base.policy is self.base.policy:
            return  # its search keeps what it has found
        earlier = self._online.fortified if self._online else None
        leaf = self.options.own_leaf
        self.base = base = with_own_leaf(self.simulator, base, leaf)
        self._online, settings = (
            None,
            settings_for(self.options.config.search, base, leaf is not None),
        )
        if self.options.agent == "search" and base.is_searchable:
            self._online = OnlineSearch(
                self.simulator, base.policy, base.value, settings, self._rng,
                base.horizon_errors, self._workers, gains=self._gains,
                setting_up=self.clock.for_selection(),
            )  # fmt: skip
            self._online.begin_round(self.clock.seconds_a_step())
            if earlier and self._online.fortified:
                self._online.fortified.inherit(earlier)
            self._audits.append(self._online.audit)

    def _search_pays(self) -> bool:
        """True while it is too early to tell."""
        if self._is_mid_round or not self.clock.rounds_played:
            return True
        if (online := self._online) is None or online.has_stopped:
            return False
        if online.fortified:
            return not online.fortified.has_converged
        return self.clock.rounds_played < _ROUNDS_TO_JUDGE or online.audit.shows_gain

    def _search_deadline(self, online: OnlineSearch, steps_to_go: int) -> Deadline:
        if online.settings.samples or online.settings.rule == "plain":
            return self.clock.for_fixed_work()
        if online.improves_whole_plans and not self._is_mid_round:
            return self.clock.for_a_plan()
        return self.clock.for_a_decision(online.least_seconds(steps_to_go))

    def _search(
        self, online: OnlineSearch, state: np.ndarray, steps_to_go: int, deadline: Deadline
    ) -> Decision | None:
        if deadline.has_passed() and not online.fortified:  # following a plan takes no time
            self._tell_once("time is short, so some steps are played without search")
            return None
        try:
            decision = online.decide(state, steps_to_go, deadline)
        except Exception as error:
            self._online = None
            self._tell_once(f"the search failed ({error!r}); playing on with the policy")
            return None
        if online.has_stopped:
            self._tell_once("audits found that the search does harm; playing on with the policy")
        self.departures += bool(decision and decision.chosen)
        return decision

    def _candidates(
        self, searched: Decision | None, state: np.ndarray, steps_to_go: int
    ) -> Iterator[np.ndarray | None]:
        """From the best action to the last resort."""
        if searched:
            yield searched.action[:, None]
        if self.base.source == "noop":
            yield self.simulator.coding.noop()
        if self.options.agent == "noop":
            self._tell_once("the no-op is illegal in some states; the least action is played there")
        own = self.base.policy
        for policy, count in ((own, 1), (own, _SUBSTITUTES), (self._noop, 1)):
            try:
                found = policy.propose(state, np.array([steps_to_go]), count)
                yield from found.actions.T[..., None]
            except Exception as error:
                self._tell_once(f"the policy failed ({error!r}); playing any legal action")
        yield self.simulator.legal_actions.rescue(state)

    def _is_legal(self, action: np.ndarray | None) -> bool:
        if action is None or not action.shape[1] or not self.tracker.allows(action):
            return False
        state, vector = self.tracker.particles[:, 0], self.simulator.coding.to_vector(action[:, 0])
        return not (self._referee and self._referee.violation(state, vector))

    def _last_resort(self) -> np.ndarray:
        if (action := self.tracker.least_risky_action()) is not None:
            self._tell_once(NO_SURE_ACTION)
            return action
        self.dead_ends += 1
        state, noop = self.tracker.particles[:, 0], self.problem.actions.defaults
        shown = self.problem.states.describe(state)[:300]
        self._tell_once(
            f"no legal action was found in the state {{{shown}}}. "
            f"For the no-op, {Referee(self.problem).violation(state, noop)}. "
            "It is sent anyway, and the server will end the round"
        )
        return self.simulator.coding.noop()

    def _tell_once(self, text: str) -> None:
        if text not in self._told and len(self._told) < 20:
            self._told.add(text)
            self.listener.notice(text)


def _can_play_blind(simulator: Simulator, options: Options) -> bool:
    """Whether a belief would run on the slow simulator, although neither the policy nor the
    preconditions have any use for it."""
    ground = simulator.world.ground
    if ground.dynamics or not simulator.hidden_rows or ground.preconditions is None:
        return False
    is_given = options.policy is not None or options.own_policy is not None
    has_no_policy = options.agent in ("noop", "random") or (
        ground.obstacle == NO_TIME and not is_given
    )
    return has_no_policy and not any(ground.graph[n].depends & STATE for n in ground.preconditions)
