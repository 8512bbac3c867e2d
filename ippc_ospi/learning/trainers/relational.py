"""Relational networks to start from, and expert iteration on them for one instance."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers import Trainer
from ippc_ospi.learning.trainers.expert_iteration import ExpertIteration
from ippc_ospi.learning.trainers.initialisation import seeded, start_at_returns
from ippc_ospi.policies.relational.encoder import RelationalEncoder
from ippc_ospi.policies.relational.graph import InstanceGraph
from ippc_ospi.policies.relational.models import RelationalPolicy, RelationalValue
from ippc_ospi.policies.relational.vocabulary import Vocabulary
from ippc_ospi.simulator import Simulator

Networks = tuple[RelationalPolicy, RelationalValue]

_MOST_ROUNDS = 64  # side by side: a state costs so much that small batches lose nothing


class RelationalExpertIteration(ExpertIteration):
    """Only on request: within a session, a ground network learns many times sooner."""

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        return settings.network == "relational"

    @classmethod
    def variants(cls, context: TrainingContext) -> list[Trainer]:
        start = context.domain_start
        rounds = min(context.parallel_rounds, _MOST_ROUNDS)
        context = dataclasses.replace(context, parallel_rounds=rounds)
        return [cls(context, *networks) for networks in relational_networks([context], start)]


def relational_networks(
    contexts: Sequence[TrainingContext], start: Networks | None
) -> list[Networks]:
    """A pair on each instance, all with the same weights. `start` is on the first."""
    graphs = [start[0].encoder.graph] if start else []
    is_guided = bool(graphs[0].helpful) if start else any(own.has_far_goal for own in contexts)
    graphs += [InstanceGraph(context.simulator, is_guided) for context in contexts[len(graphs) :]]
    states = [np.hstack([c.some_restart_states() for _ in range(4)]) for c in contexts]
    if start:
        vocabulary = start[0].encoder.vocabulary.extended(graphs, states)
    else:
        vocabulary = Vocabulary.of(graphs, states)
    encoders = [RelationalEncoder(graph, vocabulary) for graph in graphs]
    with seeded(contexts[0].rng):
        policy, value = start or (RelationalPolicy(encoders[0]), RelationalValue(encoders[0]))
        if not start:
            start_at_returns(value, contexts[0], policy)
        return [(policy.on(encoder), value.on(encoder)) for encoder in encoders]
