"""The speed of the public interfaces, on one core: `make_vec`, and search on a user's policy.

python -m benchmarks.performance.environments
"""

import itertools
import statistics

import numpy as np
import pyRDDLGym
import torch

from benchmarks.harness.tables import table
from benchmarks.performance.simulator import Figures, Work, over_domains, rate, use_one_core
from benchmarks.problems import CLASSIC, SYSADMIN
from ippc_ospi import Config, Planner, State, load_problem, make_vec

ENVIRONMENTS, TRIALS, SECONDS = 1024, 5, 0.2


def median_rates(ours: Work, theirs: Work) -> tuple[float, list[float]]:
    """Our median rate, and the sorted ratios. They take turns, as machines drift."""
    pairs = [(rate(ours, SECONDS), rate(theirs, SECONDS)) for _ in range(TRIALS)]
    return statistics.median(fast for fast, _ in pairs), sorted(fast / slow for fast, slow in pairs)


def environment_rates(domain: str) -> tuple[float, list[float]]:
    """Both play random actions that are legal at the start, with resets."""
    env, referee = make_vec(domain, 10, num_envs=ENVIRONMENTS), pyRDDLGym.make(domain, "10")
    env.reset(seed=0)
    batches = [env.model.sample_actions(env.states, seed) for seed in range(referee.horizon)]
    dictionaries = itertools.cycle([env.model.describe(batch[0]) for batch in batches])

    def our_steps() -> float:
        """A step that only restarts a round does not count."""
        env.reset()
        steps = len(batches) * ENVIRONMENTS
        for batch in batches[:-1]:
            steps -= np.count_nonzero(env.step(batch)[2])
        env.step(batches[-1])
        return steps

    def their_round() -> float:
        referee.reset()
        return next(n for n in itertools.count(1) if any(referee.step(next(dictionaries))[2:4]))

    return median_rates(our_steps, their_round)


def search_rates() -> tuple[float, list[float]]:
    """One network in both forms, with the same proposals and samples."""
    problem = load_problem(SYSADMIN, 10)
    model = make_vec(problem).model
    torch.manual_seed(0)
    sizes = len(model.observation_names), 64, 64, len(model.action_names)
    layers = [(torch.nn.Linear(a, b), torch.nn.Tanh()) for a, b in itertools.pairwise(sizes)]
    network = torch.nn.Sequential(*itertools.chain(*layers))[:-1]
    actions = [model.describe(index) for index in range(sizes[-1])]

    @torch.no_grad()
    def through_dictionaries(state: State) -> dict[str, bool]:
        values = np.array([state[name] for name in model.observation_names], np.float32)
        return actions[network(torch.from_numpy(values)).argmax()]

    def decisions_of(policy: object) -> Work:
        config = Config(search={"samples": 500, "proposals": [8, 1]})
        planner = Planner(problem, config, policy=policy, seed=0)
        start = dict.fromkeys(model.observation_names, True)
        return lambda: planner.act(start, 20) is not None

    return median_rates(decisions_of(network), decisions_of(through_dictionaries))


def figures(_: object = None) -> Figures:
    use_one_core()
    speeds = [statistics.median(environment_rates(domain)[1]) for domain in CLASSIC]
    ours, ratios = search_rates()
    faster = f"{statistics.median(ratios):.0f} ({ratios[0]:.0f} to {ratios[-1]:.0f})"
    return {
        f"Steps of {ENVIRONMENTS:,} environments, over those of one of pyRDDLGym's": over_domains(
            speeds
        ),
        "A decision with 500 samples on a batched Torch policy, on SysAdmin 10": (
            f"{1000 / ours:.0f} ms; {faster} times faster than through dictionaries"
        ),
    }


if __name__ == "__main__":
    print(table(["Figure", "Value"], figures().items()))
