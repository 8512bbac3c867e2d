"""Compose a search to suit a problem, a base policy and the settings."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from ippc_ospi.choice import NonStationary
from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.policies import HorizonErrors, Policy
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.search import Search
from ippc_ospi.search.audit import Audit, Gains
from ippc_ospi.search.best_plans import BestPlans
from ippc_ospi.search.checks import Audited, Confirmed, Supervised, UnlessOptimal
from ippc_ospi.search.covering import CoveringProposals
from ippc_ospi.search.decision import PairedRace
from ippc_ospi.search.fortified_rollout import FortifiedRollout, FortifiedTree
from ippc_ospi.search.leaves import LeafEvaluation, RolloutLeaf, ZeroLeaf
from ippc_ospi.search.plans.attribution import Attributed
from ippc_ospi.search.plans.local_search import LocalSearch
from ippc_ospi.search.plans.mutation import Mutation
from ippc_ospi.search.plans.receding_horizon import PlanSearch
from ippc_ospi.search.plans.rollouts import PlanRollouts
from ippc_ospi.search.refinement import GradientRefinement
from ippc_ospi.search.selection import Arm, Selection
from ippc_ospi.search.settings import DEFAULT_SAMPLES, SearchSettings
from ippc_ospi.search.tree import Leaves, Tree
from ippc_ospi.search.tree_search import PairedSearch, PlainSearch, Rivals, TreeSearch
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.compiler.graph import NotCompilable
from ippc_ospi.simulator.credit import Credit, Undivided
from ippc_ospi.workers import ALONE, Workers

Part = TypeVar("Part")

_SHORT_ROLLOUT = 12  # steps
_LENGTHS = (2, 6, 18)  # of plans
_PLANS_CAUTION = 2  # times the standard errors: a plan departs at most steps, and has two tests
_SAMPLES_AN_EXPLAINED_PAIR = 8


@dataclass
class Session:
    """What the searches of one session share, whichever policies they are built around."""

    workers: Workers = ALONE
    notify: Callable[[str], None] = lambda text: None
    setting_up: Callable[[], Deadline] = lambda: NEVER  # for optional parts
    gains: Gains = field(default_factory=Gains)
    audits: list[Audit] = field(default_factory=list)
    plans: BestPlans | None = None  # the latest


def assemble(
    simulator: Simulator,
    policy: Policy,
    value: LeafEvaluation | None,
    settings: SearchSettings,
    rng: np.random.Generator,
    horizon_errors: HorizonErrors | None = None,
    choice: NonStationary | None = None,
    session: Session | None = None,
    surrogate: Policy | None = None,
) -> Search:
    """`choice` is the user's own, in place of the LDCF. A `surrogate` is a quick likeness of the
    policy, which plays for it below the root."""
    parts = _Parts(simulator, policy, surrogate, settings, rng, choice, session or Session())
    if not settings.is_checked:
        search: Search = parts.tree_search(parts.leaves(value, horizon_errors))
    elif simulator.is_deterministic:
        search = parts.fortified(parts.leaves(value, horizon_errors))
    else:
        return UnlessOptimal(parts.confirmed(value, horizon_errors), policy)
    if session:  # it reports the gain, although no decision rests on that
        search = Audited(search, parts.audit())
    return UnlessOptimal(search, policy) if settings.is_checked else search


@dataclass(frozen=True)
class _Parts:
    simulator: Simulator
    policy: Policy
    surrogate: Policy | None
    settings: SearchSettings
    rng: np.random.Generator
    choice: NonStationary | None
    session: Session

    @property
    def workers(self) -> Workers:
        """The copies of a random policy would repeat its draws."""
        return ALONE if self.policy.is_random else self.session.workers

    @property
    def rollout_policy(self) -> Policy:
        return self.surrogate or self.policy

    def leaves(self, value: LeafEvaluation | None, errors: HorizonErrors | None) -> Leaves:
        rollouts = RolloutLeaf(self.simulator, self.rollout_policy)
        horizon = self.simulator.problem.horizon
        match self.settings.leaf:
            case "zero":
                return Leaves(ZeroLeaf(), horizon)
            case "rollout":
                return Leaves(rollouts, horizon)
        return Leaves(rollouts if value is None else value, horizon, errors)

    def tree_search(self, leaves: Leaves, *rivals: Rivals) -> TreeSearch:
        simulator, settings = self.simulator, self.settings
        policies = self.policy, self.rollout_policy
        self.workers.share(simulator, simulator.over_histories, *policies, leaves.evaluation)
        tree = Tree(simulator, self.policy, leaves, settings, self.choice, self.surrogate)
        if settings.rule == "plain":
            return PlainSearch(tree, self.rng)
        race = PairedRace(settings.confidence, simulator.is_deterministic, self.workers)
        return PairedSearch(tree, race, rivals, self.rng)

    def fortified(self, leaves: Leaves) -> Search:
        search, plans = self.tree_search(leaves), BestPlans(self.simulator, self.policy, self.rng)
        if self.session.plans:
            plans.inherit(self.session.plans)
        self.session.plans = plans
        return (FortifiedTree if search.tree.branches else FortifiedRollout)(search, plans)

    def confirmed(self, value: LeafEvaluation | None, errors: HorizonErrors | None) -> Search:
        tree = self.tree_arm(value, errors)
        if not self.simulator.ground.dynamics or self.choice:
            return tree.search
        divided = self.optional(lambda: Credit.of(self.simulator))
        # Under a shared limit, the components cannot all change at once.
        credit = divided if divided and not divided.has_budgets else Undivided(self.simulator)
        roll_out = PlanRollouts(self.simulator, self.rollout_policy, credit)
        arms = self.optional(lambda: self.plan_arms(roll_out)) if self.is_open else None
        search = Selection([tree, *arms], self.simulator, self.rng) if arms else tree.search
        pairs = (self.settings.samples or DEFAULT_SAMPLES) // _SAMPLES_AN_EXPLAINED_PAIR + 2
        return Attributed(search, roll_out, pairs, self.rng)

    def tree_arm(self, value: LeafEvaluation | None, errors: HorizonErrors | None) -> Arm:
        simulator, settings, leaves = self.simulator, self.settings, self.leaves(value, errors)
        rivals: list[Rivals] = []
        if self.is_open and (covering := self.optional(self.covering)):
            rivals.append(covering)
        is_refined = not self.choice and self.optional(lambda: simulator.gradients) is not None
        if is_refined:
            rivals.append(GradientRefinement(simulator, self.policy, self.rng))
        if is_refined and settings.leaf == "value" and value is None and not settings.branches:
            # Many rivals are told apart sooner by short rollouts. Whole ones still confirm.
            leaves = Leaves(ZeroLeaf(), min(_SHORT_ROLLOUT, leaves.horizon), errors)
        proposer, audit = self.tree_search(leaves, *rivals), self.audit()
        checked = Confirmed(proposer, audit, settings.confidence)
        search = Supervised(checked, proposer.tree, audit, self.session.notify)
        return Arm(Audited(search, audit), audit)

    def plan_arms(self, roll_out: PlanRollouts) -> list[Arm]:
        """One for each length of plan."""
        simulator, settings = self.simulator, self.settings
        mutation, world = Mutation(simulator, roll_out.credit.owners, self.rng), simulator.world
        if simulator.hidden_rows:  # a plan needs no belief, which is the dearer part
            roll_out = PlanRollouts(world, NoopPolicy(world), Undivided(world))

        def arm(steps: int) -> Arm:
            local, audit = LocalSearch(roll_out, mutation, self.rng), self.audit()
            search = PlanSearch(simulator, self.policy, local, steps, settings.samples)
            confidence = _PLANS_CAUTION * settings.confidence
            return Arm(Audited(Confirmed(search, audit, confidence), audit), audit)

        return [arm(n) for n in sorted({min(n, simulator.problem.horizon) for n in _LENGTHS})]

    def covering(self) -> Rivals:
        return CoveringProposals(self.simulator, self.policy)

    @property
    def is_open(self) -> bool:
        """Whether the search may go beyond the configured tree."""
        has_choices = self.simulator.coding.score_count > 0
        is_compiled = self.simulator.ground.dynamics is not None
        return self.settings.leaves_shape_open and not self.choice and has_choices and is_compiled

    def optional(self, build: Callable[[], Part]) -> Part | None:
        """None if it takes too long to compile."""
        graph = self.simulator.ground.graph
        with contextlib.suppress(OutOfTime, NotCompilable), graph.until(self.session.setting_up()):
            return build()
        return None

    def audit(self) -> Audit:
        audit = Audit(
            self.simulator, self.policy, self.rng, self.session.gains, self.workers, self.surrogate
        )
        self.session.audits.append(audit)
        return audit
