"""Online search for policy improvement: a base policy, a choice function and FSSS, assembled.

The tree proposes leaving the policy, and rollouts have the last word: `fortified_rollout.py`
where nothing is random, and `audit.py` elsewhere.
"""

import contextlib
import dataclasses
import math

import numpy as np

from ippc_ospi.choice import NonStationary
from ippc_ospi.choice.batched import BatchedLDCF, Choices
from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.policies import HorizonErrors, Policy
from ippc_ospi.search.audit import Audit, Departure, Gains
from ippc_ospi.search.calibration import best_horizon
from ippc_ospi.search.decision import WAVE_SECONDS, Decision, PairedRace, decide_plainly
from ippc_ospi.search.fortified_rollout import FortifiedRollout
from ippc_ospi.search.fsss import FSSS
from ippc_ospi.search.hand_coded import PathChooser
from ippc_ospi.search.leaves import LeafEvaluation, RolloutLeaf, ZeroLeaf
from ippc_ospi.search.refinement import GradientRefinement
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.batches import best_of_each, distinct, hashes
from ippc_ospi.simulator.noise import random_keys
from ippc_ospi.workers import ALONE, Workers

DEFAULT_SAMPLES = 2000  # for a decision that has neither a clock nor a configured amount
_FEWEST_PASSES = 4
_BIASES = 2.0  # of the leaf values, that a departure must gain where actions are numeric
_STEPS_A_SAMPLE = 4  # roughly; turns a number of samples into a budget for choosing the horizon
_BRANCHING_HORIZON = 3  # a tree that branches below its root grows too fast for more
_REFINING_SHARE = 0.45  # of a decision's time
_SAMPLES_A_REFINING_STEP = 100  # where a decision has a number of samples instead
_MOST_PROPOSALS = 64
_SHORT_ROLLOUT = 12  # steps
_LENGTHENING = 4  # of a horizon that has misled the search
_OPTIMAL = "the policy's table proves it optimal"


class OnlineSearch:
    def __init__(
        self,
        simulator: Simulator,
        policy: Policy,
        value: LeafEvaluation | None,
        settings: SearchSettings,
        rng: np.random.Generator,
        horizon_errors: HorizonErrors | None = None,
        workers: Workers = ALONE,
        choice: NonStationary | None = None,
        gains: Gains | None = None,
        setting_up: Deadline = NEVER,
    ) -> None:
        """`choice` is the user's own, in place of the LDCF. `gains` collects a session's audits."""
        self.simulator, self.policy, self.settings, self.rng = simulator, policy, settings, rng
        self._errors = horizon_errors if settings.leaf == "value" else None
        self._choice = choice
        self._leaf: LeafEvaluation = RolloutLeaf(simulator, policy)
        if settings.leaf == "zero":
            self._leaf = ZeroLeaf()
        elif settings.leaf == "value" and value is not None:
            self._leaf = value
        workers = ALONE if policy.is_random else workers  # its copies would repeat its draws
        workers.share(simulator, simulator.over_histories, policy, self._leaf)
        self._race = PairedRace(settings.confidence, simulator.is_deterministic, workers)
        self._branches = bool(choice or settings.limits(_BRANCHING_HORIZON).max_discrepancy_depth)

        is_checked = settings.check and settings.rule == "paired"
        self.fortified: FortifiedRollout | None = None
        if is_checked and simulator.is_deterministic:
            self.fortified = FortifiedRollout(simulator, policy, rng)
        self.improves_whole_plans = bool(self.fortified) and not self._branches
        self._confirms = is_checked and not simulator.is_deterministic
        self._refinement: GradientRefinement | None = None
        if self._confirms and not choice:
            with contextlib.suppress(OutOfTime), simulator.ground.graph.until(setting_up):
                if simulator.gradients:
                    self._refinement = GradientRefinement(simulator, policy, rng)
        self._first_horizon = simulator.problem.horizon  # unless the leaf values were measured
        if self._refinement and settings.leaf == "value" and value is None and not self._branches:
            # Many rivals are told apart sooner by short rollouts. Whole ones still confirm.
            self._leaf, self._first_horizon = ZeroLeaf(), min(_SHORT_ROLLOUT, self._first_horizon)
        self._audits = self._confirms or gains is not None
        self.audit = Audit(simulator, policy, rng, gains or Gains(), workers)
        self.has_stopped = False  # because it did harm, and no longer horizon was left to try
        self._shortest_horizon = 1
        is_default = settings.proposals == SearchSettings().proposals and not settings.samples
        self._may_widen = is_default and self._confirms and not (self._branches or self._refinement)
        self.begin_round()

    def begin_round(self, seconds_a_step: float | None = None) -> None:
        """Fix the choice function for a round: the safety theorem assumes that it stays put."""
        self._widen()
        problem, settings = self.simulator.problem, self.settings
        steps: float = _STEPS_A_SAMPLE * (settings.samples or DEFAULT_SAMPLES)
        deepest: float = problem.horizon
        if seconds_a_step is not None and not settings.samples:
            steps = self._race.workers.cores * seconds_a_step / self.simulator.step_cost
            deepest = max(seconds_a_step / (_FEWEST_PASSES * WAVE_SECONDS), 1)
        # Leaf values that were never measured are not trusted.
        horizon = (
            best_horizon(self._errors, steps, deepest) if self._errors else self._first_horizon
        )
        self._use_horizon(max(horizon, self._shortest_horizon))

    def least_seconds(self, steps_to_go: int) -> float:
        """Roughly what the smallest useful search takes."""
        actions = min(1 + self.limits.proposals_at(0), 1 + self.simulator.coding.score_count, 64)
        waves = steps_to_go if self.fortified else min(self.limits.horizon, steps_to_go)
        return waves * (2 * WAVE_SECONDS + 4 * actions * self.simulator.step_cost)

    @np.errstate(over="ignore", invalid="ignore")  # a bad real action can blow a state up
    def decide(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline = NEVER
    ) -> Decision | None:
        """None if there is no action, or no time to consider any.

        `state` is a batch of one or, if it is hidden, a column for each particle.
        """
        if self._is_settled(state, steps_to_go):
            own = self.policy.propose(state[:, :1], np.array([steps_to_go]), 1).actions
            return Decision.unsearched(own, _OPTIMAL) if own.shape[1] else None
        decision, was_confirmed = None, False
        with contextlib.suppress(OutOfTime):
            if self.fortified:
                decision = self._follow_plan(self.fortified, state, steps_to_go, deadline)
            elif not deadline.has_passed():
                proposal = self._propose(state, steps_to_go, deadline)
                if proposal and proposal.chosen and self._confirms and not self.audit.is_trusted:
                    proposal = self._confirmed(proposal, state, steps_to_go, deadline)
                    was_confirmed = True
                decision = proposal
            if decision and decision.chosen and self._audits:
                self.audit.record(self._departure(decision, state, steps_to_go, was_confirmed))
                if self.audit.is_due:
                    self.audit.settle(deadline)
                    self._review()
        return decision

    def explain(self, state: np.ndarray, steps_to_go: int) -> Decision | None:
        """`decide`, with the rivals valued even if the policy is known to be optimal."""
        if not self._is_settled(state, steps_to_go):
            return self.decide(state, steps_to_go)
        proposal = self._propose(state, steps_to_go, NEVER)
        return proposal and dataclasses.replace(proposal, chosen=0, reason=_OPTIMAL)

    def decide_all(self, states: np.ndarray, steps_to_go: int) -> list[np.ndarray | None]:
        """An action for each column. The plain rule searches all the trees in one batch."""
        count = states.shape[1]
        if self.settings.rule != "plain" or self._choice:
            decisions = [self.decide(states[:, [i]], steps_to_go) for i in range(count)]
            return [decision.action if decision else None for decision in decisions]
        times = np.full(count, steps_to_go)
        roots = self.search.choose(states, times, 0, np.zeros(count, int))
        values = self.search(states, times, random_keys(self.rng, count), roots)
        best = best_of_each(roots.owners, values.lower)
        return Proposals(roots.actions[:, best], roots.owners[best], 0 * best).by_state(count)

    def _is_settled(self, state: np.ndarray, steps_to_go: int) -> bool:
        """Sampling could only harm an optimal action. An unchecked search is left to try."""
        is_checked = self._confirms or self.fortified is not None
        return is_checked and self.policy.is_optimal_in(state[:, :1], np.array([steps_to_go]))[0]

    def _widen(self) -> None:
        """Double the root's proposals if the lower half of them earns its share of the time."""
        first, *deeper = self.settings.proposals
        if self._may_widen and first < _MOST_PROPOSALS and self.audit.gains_beyond(first // 2):
            self.settings = self.settings.model_copy(update={"proposals": (2 * first, *deeper)})

    def _use_horizon(self, horizon: int) -> None:
        settings, simulator = self.settings, self.simulator
        horizon = min(horizon, _BRANCHING_HORIZON) if self._branches else horizon
        self.limits, self._margin = settings.limits(horizon), 0.0
        if self._errors and len(simulator.coding.numeric_rows):
            # Some perturbation is always uphill on the leaf values' own errors, step after step.
            bias, _ = self._errors.get(self.limits.horizon, (0.0, 0.0))
            self._margin = _BIASES * math.sqrt(bias)
        chooser = BatchedLDCF(self.policy.propose, self.limits)
        sampling = settings.sampling(simulator.is_deterministic)
        # Where a tree takes a maximum, it must not know which particle it holds.
        model = (
            simulator.over_histories if self._branches or settings.rule == "plain" else simulator
        )
        self.search = FSSS(model, chooser, self._leaf, sampling)

    def _propose(self, state: np.ndarray, steps_to_go: int, deadline: Deadline) -> Decision | None:
        """The tree's own decision."""
        choose = self.search.choose
        if self._choice:
            step = self.simulator.problem.horizon - steps_to_go
            choose = PathChooser(self.simulator, self.policy, self._choice.at(step))
        search = dataclasses.replace(self.search, choose=choose, deadline=deadline)
        roots = choose(state[:, :1], np.array([steps_to_go]), 0, np.zeros(1, int))
        if not len(roots.owners):
            return None
        if len(roots.owners) == 1:
            return Decision.unsearched(roots.actions, "there is no other action to consider")
        if self.has_stopped:
            return Decision.unsearched(roots.actions, "audits found that the search does harm")
        if self.settings.rule == "plain":
            return decide_plainly(search, state[:, :1], steps_to_go, roots, self.rng)
        samples = self.settings.samples or (DEFAULT_SAMPLES if deadline.at == math.inf else None)
        if self._refinement:
            roots = self._with_refined(
                self._refinement, roots, state, steps_to_go, deadline, samples
            )
        margin = self._margin if steps_to_go > choose.horizon else 0.0
        return self._race(search, state, steps_to_go, roots, self.rng, deadline, samples, margin)

    def _with_refined(
        self, refine: GradientRefinement, roots: Choices, state: np.ndarray, steps_to_go: int,
        deadline: Deadline, samples: int | None,
    ) -> Choices:  # fmt: skip
        """Further discrepancies at the root, which keep the choice function safe."""
        steps = samples // _SAMPLES_A_REFINING_STEP + 1 if samples else refine.hyper.most_steps
        share = (
            deadline
            if samples
            else deadline.within(_REFINING_SHARE * deadline.seconds_left, math.inf)
        )
        actions = np.hstack([roots.actions, refine(state, steps_to_go, share, steps)])
        new = distinct(np.empty(0, np.uint64), hashes(actions))[1]
        like = np.minimum(new, len(roots.owners) - 1)
        return Choices(actions[:, new], roots.owners[like], roots.histories[like])

    def _follow_plan(
        self, fortified: FortifiedRollout, state: np.ndarray, steps_to_go: int, deadline: Deadline
    ) -> Decision | None:
        proposal = None
        if self.improves_whole_plans:  # rollouts of all root actions cost hardly more than one
            ahead = deadline.at < math.inf
            fortified.improve(state, steps_to_go, self.search.choose, deadline, ahead)
            if ahead and self.limits.max_discrepancies:
                fortified.explore(state, steps_to_go, deadline)
        elif not deadline.has_passed():
            with contextlib.suppress(OutOfTime):
                proposal = self._propose(state, steps_to_go, deadline)
                if proposal and proposal.chosen:
                    script = self._principal_path(proposal, state, steps_to_go, deadline)
                    fortified.consider(state, steps_to_go, script, deadline)
        return fortified.decision(state, steps_to_go, proposal, deadline)

    def _principal_path(
        self, first: Decision, state: np.ndarray, steps_to_go: int, deadline: Deadline
    ) -> np.ndarray:
        """(steps, action rows) what the tree goes on to do for as long as it may branch."""
        depth = _BRANCHING_HORIZON if self._choice else self.limits.max_discrepancy_depth
        actions = [first.action]
        for left in range(steps_to_go - 1, 0, -1)[:depth]:
            step = self.simulator.step(state, actions[-1][:, None], np.zeros(1, np.uint32))
            if step.terminal[0] or not (later := self._propose(step.states, left, deadline)):
                break
            state, actions = step.states, [*actions, later.action]
        return np.array(actions)

    def _confirmed(
        self, proposal: Decision, state: np.ndarray, steps_to_go: int, deadline: Deadline
    ) -> Decision:
        found = self.audit.confirm(self._departure(proposal, state, steps_to_go, True), deadline)
        self._review()
        evidence = f"{proposal.reason}; whole rollouts give {found.mean:.4g} ± {found.error:.2g}"
        if found.mean > self.settings.confidence * found.error + 1e-9:
            return dataclasses.replace(proposal, reason=evidence)
        return dataclasses.replace(proposal, chosen=0, reason=f"{evidence}, which is too little")

    def _departure(
        self, decision: Decision, state: np.ndarray, steps_to_go: int, was_confirmed: bool
    ) -> Departure:
        rank, number = decision.chosen, self.audit.gains.rounds
        actions, transitions = decision.actions[:, [0, rank]], decision.transitions
        return Departure(state, steps_to_go, actions, transitions, number, was_confirmed, rank)

    def _review(self) -> None:
        """Look further ahead if the leaf values mislead. If that is not possible, stop any harm."""
        if not self._confirms or not (self.audit.is_misled or self.audit.does_harm):
            return
        horizon, longest = self.limits.horizon, self.simulator.problem.horizon
        if horizon < longest and not self.settings.horizon and not self._branches:
            self._shortest_horizon = min(_LENGTHENING * horizon, longest)
            self._use_horizon(self._shortest_horizon)
            self.audit.forget()
        else:
            self.has_stopped = self.audit.does_harm
