"""The networks that a trainer starts from: their architectures and their first weights."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from ippc_ospi.errors import InputError
from ippc_ospi.learning.context import CannotLearn, TrainingContext
from ippc_ospi.learning.regression import typical_size
from ippc_ospi.policies import Policy
from ippc_ospi.policies.models import ValueModel
from ippc_ospi.policies.networks.structure import find_structure
from ippc_ospi.policies.neural import Architecture, NeuralPolicy, NeuralValue
from ippc_ospi.policies.relational.encoder import RelationalEncoder
from ippc_ospi.policies.relational.graph import InstanceGraph
from ippc_ospi.policies.relational.models import RelationalPolicy, RelationalValue
from ippc_ospi.policies.relational.vocabulary import Vocabulary
from ippc_ospi.policies.rollouts import following, returns
from ippc_ospi.simulator.noise import random_keys

RelationalNetworks = tuple[RelationalPolicy, RelationalValue]

RACE_SECONDS = 200.0  # with less, trying a second kind of network costs more than it gains
_VALUE_HIDDEN, _STRUCTURED_HIDDEN = (128, 64), (16, 16)
_MAX_EDGE_WEIGHTS = 2_000_000  # in a network's first and last layers together


def initial_networks(context: TrainingContext) -> Iterator[tuple[NeuralPolicy, NeuralValue]]:
    """A pair for each kind of network that is to be tried."""
    earlier, value = context.start or (None, None)
    if earlier and value:
        yield earlier.snapshot(), value.snapshot()
    elif earlier and not earlier.architecture.is_plan:
        yield earlier.snapshot(), _new_value(context, _architectures(context)[0][1], earlier)
    else:
        for actor, critic in _architectures(context):
            with seeded(context.rng):
                policy = NeuralPolicy(context.simulator.useful_actions, context.encoder, actor)
            policy.set_scores(context.constant_scores[len(policy.space.coding.atoms) :])
            yield policy, _new_value(context, critic, policy)


def _architectures(context: TrainingContext) -> list[tuple[Architecture, Architecture]]:
    """The policy's and the value's."""
    simulator, encoder, settings = context.simulator, context.encoder, context.settings
    scores, kind = simulator.coding.score_count, settings.network
    if kind == "relational":  # see `relational_networks`
        return []
    widest = _MAX_EDGE_WEIGHTS // (encoder.size + scores)
    if widest < 8 or (kind == "linear" and encoder.size * scores > _MAX_EDGE_WEIGHTS):
        raise CannotLearn(f"{scores:,} action fluents are too many for a network")

    def perceptron(hidden: tuple[int, ...]) -> Architecture:
        return Architecture(tuple(min(size, widest) for size in hidden))

    flat = (perceptron(() if kind == "linear" else settings.hidden), perceptron(_VALUE_HIDDEN))
    if kind in ("linear", "deep") or (kind == "auto" and context.budget < RACE_SECONDS):
        return [flat]
    if structure := find_structure(simulator, encoder.features):
        structured = (Architecture(_STRUCTURED_HIDDEN, structure),) * 2
        return [structured] if kind == "structured" else [flat, structured]
    if kind == "structured":
        raise InputError("this problem has too few objects, or too many, for a structured network")
    return [flat]


def _new_value(context: TrainingContext, critic: Architecture, policy: NeuralPolicy) -> NeuralValue:
    with seeded(context.rng):
        value = NeuralValue(context.encoder, critic)
    start_at_returns(value, context, policy)
    return value


def start_at_returns(value: ValueModel, context: TrainingContext, policy: Policy) -> None:
    """Give new leaf values about the size of the policy's returns."""
    simulator, rng, rounds = context.simulator, context.rng, context.parallel_rounds
    horizon, starts = simulator.problem.horizon, context.some_restart_states()
    steps_to_go = rng.integers(1, horizon + 1, rounds)
    keys = random_keys(rng, rounds)
    totals = returns(simulator, following(policy), starts, steps_to_go, keys, context.deadline)
    totals = np.where(np.abs(totals) < 1e30, totals, 0)
    value.scale = typical_size(totals) if totals.any() else 1.0
    value.set_typical_value(value.encoder.horizon * totals.sum() / steps_to_go.sum())
    value.refresh()


@contextlib.contextmanager
def seeded(rng: np.random.Generator) -> Iterator[None]:
    with torch.random.fork_rng([]):
        torch.manual_seed(int(rng.integers(2**62)))
        yield


def relational_networks(
    contexts: Sequence[TrainingContext], start: RelationalNetworks | None
) -> list[RelationalNetworks]:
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
