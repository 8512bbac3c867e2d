import numpy as np
import pytest

from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.policies.rollouts import returns, scripted
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.coupling import ByAction, ByStep
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import made_up, rng

ROLLOUTS = 4000


def heads_in(order, coupling):
    """How many of the coins come up heads, when they are tossed in this order."""
    problem = made_up(
        "heads : { state-fluent, int, default = 0 };"
        "toss(thing) : { action-fluent, bool, default = false };",
        "heads' = heads + (sum_{?t : thing} [toss(?t) * Bernoulli(0.5)]);",
        "heads' - heads",
    )
    simulator = build_simulator(problem)
    actions = np.eye(3, dtype=simulator.dtype)[order]
    script = np.repeat(actions[:, :, None], ROLLOUTS, axis=2)
    lengths = np.full(ROLLOUTS, len(order))
    act = scripted(simulator, script, lengths, NoopPolicy(simulator))
    starts, keys = simulator.starts(ROLLOUTS), random_keys(rng(), ROLLOUTS)
    return returns(simulator, act, starts, lengths, keys, coupling=coupling)


@pytest.mark.parametrize("coupling", [ByStep, ByAction])
def test_a_rollout_is_an_ordinary_sample_under_any_coupling(coupling):
    shares = np.bincount(heads_in([0, 0, 1, 0], coupling).astype(int)) / ROLLOUTS
    assert shares == pytest.approx(np.array([1, 4, 6, 4, 1]) / 16, abs=0.025)


def test_coupling_by_action_takes_the_noise_out_of_a_change_of_order():
    assert (heads_in([0, 1, 1], ByAction) == heads_in([1, 1, 0], ByAction)).all()
    assert (heads_in([0, 1, 1], ByStep) != heads_in([1, 1, 0], ByStep)).any()
