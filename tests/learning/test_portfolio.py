"""A new trainer is one class and one entry in the table."""

import pytest

from ippc_ospi.experiments.refereed import policy_actor, refereed_rewards
from ippc_ospi.learning import portfolio
from ippc_ospi.learning.learner import Learner, learn
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers import Trainer
from ippc_ospi.policies.neural import Architecture, NeuralPolicy
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator import build_simulator
from tests.helpers import made_up

# Only a dial within 0.0005 of 0.3 pays, so there is no gradient and sampling misses it.
SAFE = build_simulator(
    made_up(
        """hum : { state-fluent, real, default = 0.0 };
        dial : { action-fluent, real, default = 0.0 };""",
        "hum' = Uniform(0, 1);",
        "round[1000 * dial] == 300",
        "action-preconditions { dial >= -1; dial <= 1; };",
    )
)


class Sweep(Trainer):
    """Turns the dial a tenth further with each update."""

    dial = 0.0

    def update(self, progress, deadline):
        self.dial = min(self.dial + 0.1, 0.3)

    def snapshot(self):
        context = self.context
        policy = NeuralPolicy(context.simulator.useful_actions, context.encoder, Architecture(()))
        policy.network.last.bias.data[:] = self.dial
        policy.refresh()
        return TrainedPolicy(policy, None)


@pytest.mark.parametrize(("added", "reward"), [({}, 0), ({"sweep": Sweep}, 5)])
def test_the_portfolio_trains_and_selects_a_new_trainer(monkeypatch, added, reward):
    monkeypatch.setattr(portfolio, "TRAINERS", portfolio.TRAINERS | added)
    trained = learn(SAFE, LearningSettings(iterations=30), 1, seed=0)
    assert (trained.policy.kind == "linear") == bool(added)
    assert refereed_rewards(SAFE, policy_actor(trained.policy), 2, 0).mean() == reward


class LateSweep(Sweep):
    """It earns nothing for a long time."""

    updates = 0

    def update(self, progress, deadline):
        self.updates += 1
        self.dial = 0.3 * (self.updates >= 9)


def test_a_trainer_that_starts_late_still_wins(monkeypatch):
    class Idle(Sweep):
        def update(self, progress, deadline):
            pass

    monkeypatch.setattr(portfolio, "TRAINERS", {"idle": Idle, "late": LateSweep})
    trained = learn(SAFE, LearningSettings(iterations=20), 1, seed=0)
    assert refereed_rewards(SAFE, policy_actor(trained.policy), 2, 0).mean() == 5


def test_the_variants_of_a_trainer_have_names_of_their_own_in_the_log(monkeypatch):
    class Several(Sweep):
        @classmethod
        def variants(cls, context):
            found = [cls(context) for _ in range(4)]
            found[2].label = found[3].label = "slow"
            return found

    monkeypatch.setattr(portfolio, "TRAINERS", {"sweep": Several})
    learner = Learner(SAFE, LearningSettings(iterations=1, exact=False), seed=0)
    learner.run(1)
    names = {entry.trainer for entry in learner.log}
    assert names == {"sweep", "sweep (2)", "sweep (slow)", "sweep (slow, 2)"}
