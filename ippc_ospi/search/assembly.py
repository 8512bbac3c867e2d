"""Compose a search to suit a problem, a base policy and the settings."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ippc_ospi.choice import NonStationary
from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.policies import HorizonErrors, Policy
from ippc_ospi.search import Search
from ippc_ospi.search.audit import Audit, Gains
from ippc_ospi.search.best_plans import BestPlans
from ippc_ospi.search.checks import Audited, Confirmed, Supervised, UnlessOptimal, Widening
from ippc_ospi.search.decision import PairedRace
from ippc_ospi.search.fortified_rollout import FortifiedRollout, FortifiedTree
from ippc_ospi.search.leaves import LeafEvaluation, RolloutLeaf, ZeroLeaf
from ippc_ospi.search.refinement import GradientRefinement
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.search.tree import Leaves, Tree
from ippc_ospi.search.tree_search import PairedSearch, PlainSearch, Rivals, TreeSearch
from ippc_ospi.simulator import Simulator
from ippc_ospi.workers import ALONE, Workers

_SHORT_ROLLOUT = 12  # steps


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
) -> Search:
    """`choice` is the user's own, in place of the LDCF."""
    parts = _Parts(simulator, policy, settings, rng, choice, session or Session())
    if not settings.is_checked:
        search: Search = parts.tree_search(parts.leaves(value, horizon_errors))
    elif simulator.is_deterministic:
        search = parts.fortified(parts.leaves(value, horizon_errors))
    else:
        return UnlessOptimal(parts.confirmed_tree(value, horizon_errors), policy)
    if session:  # it reports the gain, although no decision rests on that
        search = Audited(search, parts.audit())
    return UnlessOptimal(search, policy) if settings.is_checked else search


@dataclass(frozen=True)
class _Parts:
    simulator: Simulator
    policy: Policy
    settings: SearchSettings
    rng: np.random.Generator
    choice: NonStationary | None
    session: Session

    @property
    def workers(self) -> Workers:
        """The copies of a random policy would repeat its draws."""
        return ALONE if self.policy.is_random else self.session.workers

    def leaves(self, value: LeafEvaluation | None, errors: HorizonErrors | None) -> Leaves:
        rollouts, horizon = RolloutLeaf(self.simulator, self.policy), self.simulator.problem.horizon
        match self.settings.leaf:
            case "zero":
                return Leaves(ZeroLeaf(), horizon)
            case "rollout":
                return Leaves(rollouts, horizon)
        return Leaves(rollouts if value is None else value, horizon, errors)

    def tree_search(self, leaves: Leaves, *rivals: Rivals) -> TreeSearch:
        simulator, settings = self.simulator, self.settings
        self.workers.share(simulator, simulator.over_histories, self.policy, leaves.evaluation)
        tree = Tree(simulator, self.policy, leaves, settings, self.choice)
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

    def confirmed_tree(self, value: LeafEvaluation | None, errors: HorizonErrors | None) -> Search:
        settings, leaves, refinement = self.settings, self.leaves(value, errors), self.refinement()
        if refinement and settings.leaf == "value" and value is None and not settings.branches:
            # Many rivals are told apart sooner by short rollouts. Whole ones still confirm.
            leaves = Leaves(ZeroLeaf(), min(_SHORT_ROLLOUT, leaves.horizon), errors)
        proposer, audit = self.tree_search(leaves, *refinement), self.audit()
        tree, checked = proposer.tree, self.checked(proposer, audit)
        search = Supervised(checked, tree, audit, self.session.notify)
        is_default = settings.proposals == SearchSettings().proposals and not settings.samples
        may_widen = is_default and not tree.branches and not refinement
        return Widening(search, tree, audit) if may_widen else search

    def refinement(self) -> list[Rivals]:
        """Nothing, unless the step has gradients."""
        with (
            contextlib.suppress(OutOfTime),
            self.simulator.ground.graph.until(self.session.setting_up()),
        ):
            if not self.choice and self.simulator.gradients:
                return [GradientRefinement(self.simulator, self.policy, self.rng)]
        return []

    def checked(self, search: Search, audit: Audit) -> Search:
        return Audited(Confirmed(search, audit, self.settings.confidence), audit)

    def audit(self) -> Audit:
        audit = Audit(self.simulator, self.policy, self.rng, self.session.gains, self.workers)
        self.session.audits.append(audit)
        return audit
