"""Which policy plays, and the search around it. Both change as a session learns."""

import contextlib
import dataclasses
import math
import time

import numpy as np

from ippc_ospi.agent.base_policy import BasePolicy
from ippc_ospi.agent.clock import Clock
from ippc_ospi.agent.config import Options
from ippc_ospi.agent.improvement import Improvement, is_wanted
from ippc_ospi.agent.listener import Listener, once
from ippc_ospi.agent.own import own_choice, own_policy, settings_for, with_own_leaf
from ippc_ospi.agent.training import Training
from ippc_ospi.choice import NonStationary
from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.estimates import Estimate
from ippc_ospi.exact.claims import Bound, tightest
from ippc_ospi.learning.context import CannotLearn
from ippc_ospi.learning.surrogate import learn_surrogate
from ippc_ospi.policies.baselines import NoopPolicy, RandomPolicy
from ippc_ospi.policies.files import NeedsCompiling, load_policy
from ippc_ospi.policies.joined import Joined
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.search import Search
from ippc_ospi.search.assembly import Session, assemble
from ippc_ospi.search.decision import Decision
from ippc_ospi.simulator import Simulator
from ippc_ospi.workers import Workers

_MOST_NODES_TO_SEND = 200_000  # about a second
_LAST_AUDIT_SECONDS = 5.0  # off the clock
_SURROGATE_SHARE = 0.35  # of the share for learning
_SURROGATE_SECONDS = 2.0, 60.0  # least and most
_REHEARSAL_SHARE = 0.12  # of the spare time, at most, for each policy that is searched around


class Strategy:
    """It must be `set_up` before it is used, and again if the simulator is replaced."""

    def __init__(
        self, options: Options, clock: Clock, listener: Listener, rng: np.random.Generator,
        workers: Workers,
    ) -> None:  # fmt: skip
        self._options, self._clock, self._listener, self._rng = options, clock, listener, rng
        self._tell = once(listener.notice)
        self._session = Session(workers, self._tell, clock.for_selection)
        self.learning_seconds, self.search_seconds, self.departures = 0.0, 0.0, 0
        self.lateness = 0.0  # of the latest decision, past its deadline
        self.headrooms: list[float] = []  # of each step, discounted; see `Decision.headroom`
        self._is_mid_round = False
        self._choice: NonStationary | None = None  # the user's, once it has been checked

    def set_up(self, simulator: Simulator, may_learn: bool, stop: Deadline) -> None:
        options = self._options
        self._simulator = simulator
        self.base = BasePolicy(NoopPolicy(simulator), "noop")
        self.training: Training | None = None
        self._search: Search | None = None
        self._selected: BasePolicy | None = None  # the latest choice, which may not play yet
        self._is_adopted, self._may_imitate, self._is_rehearsed = True, False, True
        self._improvement: Improvement | None = None
        self._given_bound: Bound | None = None
        if options.agent == "random":
            self.base = BasePolicy(RandomPolicy(simulator.legal_actions, self._rng), "random")
        elif options.own_policy is not None:
            self._adopt(own_policy(simulator, options.own_policy))
            if is_wanted(options, simulator):
                self._improve(self.base, stop)
        elif options.agent != "noop" and may_learn:
            try:
                self._obtain(stop)
            except NeedsCompiling as error:  # the session may yet find the time for that
                self._tell(f"{error}; playing without it")

    @property
    def given(self) -> BasePolicy:
        """The policy that the gain is measured against: the user's, if there is one."""
        return self._improvement.given if self._improvement else self.base

    @property
    def bound(self) -> Bound | None:
        """On the reward of any policy, as far as a table or a policy's file has shown."""
        return tightest(self._given_bound, self.training.bound if self.training else None)

    @property
    def is_joined(self) -> bool:
        """Whether a learned policy has joined the user's, and is the one that rollouts follow."""
        return self.base.policy is not self.given.policy

    def learn(self) -> float:
        """Do any learning that is due, and then choose the base policy. Returns the time taken."""
        start = time.perf_counter()
        if training := self.training:
            self._train(training)
        if self._clock.is_measured:
            if self._may_imitate and (not training or training.is_over):
                self._imitate()
            if not self._is_rehearsed:
                self._rehearse()
        self.learning_seconds += (seconds := time.perf_counter() - start)
        return seconds

    def begin_round(self) -> None:
        self._is_mid_round = False
        self._session.gains.rounds += 1
        if self._search:
            self._search.begin_round(self._clock.seconds_a_step())

    def recover(self) -> None:
        """After an interruption, which may have left the search halfway through a change."""
        if self._search:
            self._session.plans = None
            self._assemble()

    def decide(self, states: np.ndarray, steps_to_go: int) -> tuple[Decision | None, float]:
        """The search's decision, if it has one, and the time that it was given and took."""
        if improvement := self._improvement:
            improvement.follow(self.base.policy, states, steps_to_go, self._session.gains.rounds)
        search, is_first, self._is_mid_round = self._search, not self._is_mid_round, True
        self.lateness = 0.0
        self.headrooms.append(math.inf)
        if search is None:
            return None, 0.0
        deadline = self._deadline(search, steps_to_go, is_first)
        has_time, start = not deadline.has_passed(), time.perf_counter()
        try:
            decision = search.decide(states, steps_to_go, deadline)
        except Exception as error:
            self._search = None
            self._tell(f"the search failed ({error!r}); playing on with the policy")
            return None, 0.0
        if decision and decision.headroom < math.inf:
            problem = self._simulator.problem
            weight = problem.discount ** (problem.horizon - steps_to_go)
            self.headrooms[-1] = weight * decision.headroom
        if not (has_time or decision):
            self._tell("time is short, so some steps are played without search")
        self.lateness = max(-deadline.seconds_left, 0.0) * has_time
        self.search_seconds += (seconds := (time.perf_counter() - start) * has_time)
        return decision, seconds

    def count_departure(
        self, decision: Decision | None, action: np.ndarray, state: np.ndarray, steps_to_go: int
    ) -> None:
        """`action` is the (action rows, 1) one that is played."""
        if not self.is_joined:
            self.departures += bool(decision and decision.chosen)
            return
        try:
            theirs = self.given.policy.propose(state, np.array([steps_to_go]), 1).actions
            self.departures += not np.array_equal(action, theirs)
        except Exception as error:
            self._tell(f"the given policy failed ({error!r}); playing on with the learned one")

    def gain(self, over_given: bool = True) -> Estimate | None:
        """Of the search a round, over the given policy or else over whichever one was playing.
        None if the audits cannot be finished."""
        deadline, policy = NEVER.within(_LAST_AUDIT_SECONDS, grace=0), self.base.policy
        is_repeated = self._simulator.is_deterministic and not policy.is_random
        is_settled = policy.is_optimal and not self.departures
        with contextlib.suppress(OutOfTime):
            for audit in self._session.audits:
                audit.finish(deadline)
            leads = self._improvement.leads(deadline) if self._improvement and over_given else []
            return self._session.gains.estimate(is_repeated or is_settled, leads)
        return None

    def gains_by_round(self) -> list[float]:
        """The parts of `gain`, once that is known."""
        leads = self._improvement.leads(NEVER) if self._improvement else []
        return [*map(float, self._session.gains.by_round(leads))]

    def _obtain(self, stop: Deadline) -> None:
        if given := self._improvable_file():
            self._given_bound = given.bound
            self._improve(BasePolicy.of(given, "file"), stop)
        else:
            self.training = self._training(self._options, stop)

    def _training(self, options: Options, stop: Deadline) -> Training:
        simulator, workers = self._simulator, self._session.workers
        _ = simulator.useful_actions  # built now, while its deadline lasts
        if workers.cores > 1 and len(simulator.ground.graph.nodes) > _MOST_NODES_TO_SEND:
            self._tell("this problem is too large to send to workers, so it uses one core")
            workers.close()
        workers.share(simulator)
        return Training(simulator, options, self._clock, self._listener, stop, workers)

    def _improvable_file(self) -> TrainedPolicy | None:
        """The policy that the user names, if the session may learn a better one."""
        options, simulator = self._options, self._simulator
        if not (options.policy and is_wanted(options, simulator)):
            return None
        given = load_policy(options.policy, simulator, notify=self._tell)
        has_had_time = given.seconds >= self._clock.time_allowed
        return None if given.policy.is_optimal or has_had_time else given

    def _improve(self, given: BasePolicy, stop: Deadline) -> None:
        self._tell("learning a policy that may join the given one; `learning.share = 0` stops that")
        self._improvement = Improvement(self._simulator, given, self._rng)
        self.training = self._training(dataclasses.replace(self._options, policy=None), stop)

    def _train(self, training: Training) -> None:
        has_changed = training.advance(self._is_mid_round, self._search_pays())
        is_undecided = self._improvement and self._improvement.is_undecided
        if has_changed or not self._selected or (is_undecided and not self._is_mid_round):
            self._selected, self._is_adopted = self._best_policy(training), False
        may_take_over = self._selected.policy.can_take_over or not self._is_mid_round
        if may_take_over and not self._is_adopted:
            self._adopt(self._selected)
            self._is_adopted = True

    def _imitate(self) -> None:
        """A slow policy gets a surrogate, once no other policy can replace it."""
        self._may_imitate, share = False, _SURROGATE_SHARE * self._options.config.learning.share
        deadline = self._clock.allowing(min(share * self._clock.spare, _SURROGATE_SECONDS[1]))
        if deadline.seconds_left < _SURROGATE_SECONDS[0]:
            return
        policy, source = self.base.policy, self.base.source
        try:
            if found := learn_surrogate(self._simulator, policy, self._rng, deadline):
                self.base = BasePolicy(
                    policy, source, found.value, found.horizon_errors, surrogate=found.policy
                )
                self._assemble()
        except (OutOfTime, CannotLearn):
            return
        except Exception as error:
            self._tell(f"imitating the policy failed ({error!r}); playing on without a surrogate")

    def _rehearse(self) -> None:
        self._is_rehearsed, clock = True, self._clock
        try:
            if self._search:
                self._search.begin_round(clock.seconds_a_step())
                self._search.rehearse(clock.allowing(_REHEARSAL_SHARE * clock.spare))
        except Exception as error:
            self._search = None
            self._tell(f"the search failed ({error!r}); playing on with the policy")

    def _best_policy(self, training: Training) -> BasePolicy:
        try:
            best, improvement = training.base_policy(self._tell), self._improvement
            return improvement.better(best, self._clock.for_selection()) if improvement else best
        except Exception as error:
            self._tell(f"comparing policies failed ({error!r}); playing on without that")
            if training.trained and not self._improvement:
                return BasePolicy.of(training.trained, training.source)
            return self.given

    def _adopt(self, base: BasePolicy) -> None:
        if self._search and base.policy is self.base.policy:
            return  # its search keeps what it has found
        options, simulator, self._search = self._options, self._simulator, None
        self.base = base = with_own_leaf(simulator, base, options.own_leaf)
        self._settings = settings_for(options.config.search, base, options.own_leaf is not None)
        is_searched = options.agent == "search" and base.policy.is_searchable
        is_open = self._settings.leaves_shape_open and not self._settings.samples
        self._may_imitate = is_searched and is_open and not base.horizon_errors
        if is_searched:
            if options.own_choice and not self._choice:
                self._choice = own_choice(simulator, base, options.own_choice, self._settings)
            self._assemble()

    def _assemble(self) -> None:
        base = self.base
        policy = Joined(base.policy, self.given.policy) if self.is_joined else base.policy
        self._search = assemble(
            self._simulator, policy, base.value, self._settings, self._rng,
            base.horizon_errors, self._choice, session=self._session, surrogate=base.surrogate,
        )  # fmt: skip
        self._search.begin_round(self._clock.seconds_a_step())
        self._is_rehearsed = bool(self._settings.samples)  # a fixed amount rehearses by itself

    def _search_pays(self) -> bool:
        """True while it is too early to tell."""
        if self._is_mid_round or not self._clock.rounds_played:
            return True
        return self._search is not None and self._search.pays(self._clock.rounds_played)

    def _deadline(self, search: Search, steps_to_go: int, is_first: bool) -> Deadline:
        if self._settings.samples or self._settings.rule == "plain":
            return self._clock.for_fixed_work()
        if search.plans_rounds and is_first:
            return self._clock.for_a_plan()
        return self._clock.for_a_decision(search.least_seconds(steps_to_go))
