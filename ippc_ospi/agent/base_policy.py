"""The base policy, and the one way to obtain it: for sessions, `Planner`, `explain` and `tune`.

It is the file that the user names. Otherwise it is the best of what is shipped or cached, what is
solved or learned, and the baselines.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ippc_ospi.agent import runtime
from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.learning.context import CannotLearn
from ippc_ospi.learning.learner import CALIBRATION_SHARE, Learner
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies import HorizonErrors, Policy
from ippc_ospi.policies.cache import find_policy
from ippc_ospi.policies.files import load_policy
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.search.leaves import LeafEvaluation
from ippc_ospi.simulator import Simulator

PolicyFile = str | os.PathLike[str]
Notify = Callable[[str], None]
_BASELINE_SECONDS = 10.0  # with no clock; they are not compared on a simulator too slow for this


@dataclass(frozen=True)
class BasePolicy:
    """The policy that the search improves on, with its leaf values and where it came from."""

    policy: Policy
    source: str  # as `--json` gives it
    value: LeafEvaluation | None = None
    horizon_errors: HorizonErrors | None = None
    surrogate: Policy | None = None  # a quicker likeness; the values are then its own

    @classmethod
    def of(cls, trained: TrainedPolicy, source: str) -> "BasePolicy":
        return cls(trained.policy, source, trained.value, trained.horizon_errors)


def at_hand(
    simulator: Simulator, file: PolicyFile | None, settings: LearningSettings, notify: Notify,
    is_fresh: bool = False, deadline: Deadline = NEVER,
) -> tuple[TrainedPolicy | None, str]:  # fmt: skip
    """What needs no work, and its source; or else None, which has to be "learned"."""
    if file is not None:
        return load_policy(Path(file), simulator, notify=notify), "file"
    found = None if is_fresh else find_policy(simulator, settings.allows, notify, deadline)
    return found or (None, "learned")


def selected(
    learner: Learner, source: str, notify: Notify, deadline: Deadline,
    may_play: Callable[[float], bool], is_provisional: bool = False, is_function: bool = False,
) -> BasePolicy:  # fmt: skip
    """The learner's policy, which is from `source`, unless a baseline earns more. `may_play` says
    whether there is time for a policy that takes so many seconds a step. If it must be a function
    of the state, as a choice function needs, the random policy does not take its place."""
    standings = learner.standings
    is_open = source != "file" and learner.settings.network == "auto"
    standings.complete(deadline, may_play if is_open else lambda seconds: False)
    leader = standings.leader(is_provisional)
    is_unfit = is_function and leader.trained.policy.is_random
    if learner.best and (leader is standings.learned or source == "file" or is_unfit):
        if leader is not standings.learned and source == "file":
            notify(f"{leader.name} earns more than the policy that was given")
        return BasePolicy.of(learner.best, source)
    notify(f"{leader.name} is the best policy so far")
    return BasePolicy.of(leader.trained, leader.trained.policy.kind)


def obtain(
    simulator: Simulator, file: PolicyFile | None, settings: LearningSettings, seconds: float,
    seed: int | None, notify: Notify, is_function: bool = False, is_fresh: bool = False,
) -> BasePolicy:  # fmt: skip
    """With no session's clock: if none is at hand, one is learned for `seconds`."""
    trained, source = at_hand(simulator, file, settings, notify, is_fresh)
    if trained and file is not None:
        return BasePolicy.of(trained, source)
    learner = Learner(simulator, settings, seed, trained)
    if trained is None:
        notify(
            f"there is no policy for {simulator.problem.name} yet; learning one for {seconds:g} s"
        )
        runtime.load_kernels()  # or compiling them would use up those seconds
        try:
            learner.run(seconds / (1 + CALIBRATION_SHARE))
        except CannotLearn as error:
            notify(str(error))
        learner.result()
    elif trained.policy.kind == "table":  # an early file's is not known to be optimal
        learner.solve(seconds)
    deadline = NEVER.within(_BASELINE_SECONDS)
    return selected(learner, source, notify, deadline, lambda _: False, is_function=is_function)
