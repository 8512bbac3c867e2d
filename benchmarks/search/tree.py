"""What the search adds to a learned policy, beside playing its leaf values greedily."""

import time

import numpy as np

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.sessions import audited_gain, play, recorded
from benchmarks.harness.tables import marked, table, tally
from benchmarks.problems import CLASSIC
from ippc_ospi import load_problem
from ippc_ospi.agent.base_policy import BasePolicy
from ippc_ospi.agent.config import Options
from ippc_ospi.estimates import Estimate, compare
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.experiments.summary import ruled_out
from ippc_ospi.policies.rollouts import returns, round_returns
from ippc_ospi.policies.values.greedy import GreedyPolicy
from ippc_ospi.search.assembly import assemble
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.noise import random_keys

ROUNDS, CLOCK, SEED = 30, 30, 3755
_ONE_STEP = SearchSettings(horizon=1, width=(64,), rule="plain")
_BATCH, _MOST_ROUNDS, _SECONDS = 32, 1024, 3


def greedy_gain(simulator: Simulator, base: BasePolicy, seed: int) -> list[float] | None:
    """Of taking the best action by the leaf values, over the policy, in our simulator. For values
    of states that is the best of the policy's proposals, on 64 successors each."""
    if base.value is None or base.policy.is_optimal:
        return None
    if isinstance(base.policy, GreedyPolicy):
        return [0.0, 0.0, 2]
    rng = np.random.default_rng(seed)
    search = assemble(simulator, base.policy, base.value, _ONE_STEP, rng)

    def act(step: int, playing: np.ndarray, states: np.ndarray, left: np.ndarray) -> Proposals:
        actions, owners = search.decide_all(states, int(left[0])), np.arange(len(left))
        return Proposals(np.column_stack(actions), owners, 0 * owners)

    found, end = np.empty((2, 0)), time.perf_counter() + _SECONDS
    while found.shape[1] < _MOST_ROUNDS and time.perf_counter() < end:
        keys, left = random_keys(rng, _BATCH), np.full(_BATCH, simulator.problem.horizon)
        greedy = returns(simulator, act, simulator.starts(_BATCH), left, keys)
        found = np.hstack([found, [greedy, round_returns(simulator, base.policy, keys)]])
    gain = compare(*found)
    return [gain.mean, gain.error, gain.count]


def session(domain: str) -> Record:
    result = play(load_problem(domain, 10), ROUNDS, CLOCK, Options(seed=SEED, fresh=True))
    strategy = result.player.strategy
    return recorded(result) | {
        "greedy": greedy_gain(result.player.simulator, strategy.base, SEED),
        "ruled_out": ruled_out(strategy.headrooms, ROUNDS)["gain"],
        "is_optimal": strategy.base.policy.is_optimal,
    }


def report(run: Run) -> Report:
    records, rows, signs = run.records(), [], ([], [])
    for domain in CLASSIC:
        record = records[domain]
        gains = record["greedy"] and Estimate(*record["greedy"]), audited_gain(record)
        for own, gain in zip(signs, gains, strict=True):
            own += [gain.sign] if gain else []
        cells = [marked(gain, gain.sign) if gain and gain.count else None for gain in gains]
        room = "none: it is optimal" if record["is_optimal"] else record["ruled_out"]
        room = f"{room:.3g}" if isinstance(room, float) else room
        rows.append([domain.partition("_")[0], Estimate.of(record["rewards"]), *cells, room])
    header = ["Instance 10 of", "Session", "Greedy adds", "Search adds", "Further gain, at most"]
    verdict = f"Against the policy, greedy play is {tally(signs[0])}; the search, {tally(signs[1])}"
    return {"tree": f"{table(header, rows)}\n**{verdict}.**\n"}


BENCHMARK = Benchmark(
    "tree", "What the search adds over greedy play, on the 12 classic domains", 8,
    lambda run: run.jobs({domain: (session, domain) for domain in CLASSIC}), report,
)  # fmt: skip
