"""Speed and memory of the simulator and the search, in one run.

    python -m benchmarks.performance.simulator

Everything runs on one core. With pyRDDLGym-jax installed, its
batched simulator is timed too.
"""

import importlib.util
import os
import resource
import statistics
import time
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.harness.tables import table
from benchmarks.problems import CLASSIC, LIFE
from ippc_ospi import load_problem
from ippc_ospi.agent import runtime
from ippc_ospi.learning.learner import learn
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies.baselines import RandomPolicy
from ippc_ospi.policies.cache import find_policy
from ippc_ospi.policies.rollouts import visited_states
from ippc_ospi.problem.catalog import catalog_entry
from ippc_ospi.search.assembly import assemble
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import Simulator, build_simulator
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.noise import random_keys
from ippc_ospi.simulator.reference import ReferenceSimulator

BATCH = 4096

Figures = dict[str, str]  # what was measured, and its value
Work = Callable[[], float]  # does some, and returns how much


def rate(work: Work, seconds: float = 0.5) -> float:
    """Units of work a second."""
    work()
    start, done = time.perf_counter(), 0.0
    while (elapsed := time.perf_counter() - start) < seconds:
        done += work()
    return done / elapsed


def compared(work: Work, baseline: Work) -> tuple[float, str]:
    """The median rate, and its ratio to the baseline. They take turns, as machines drift."""
    pairs = [(rate(work, 1.5), rate(baseline, 1.5)) for _ in range(5)]
    ratios = sorted(ours / theirs for ours, theirs in pairs)
    text = f"{ratios[2]:.3g} (from {ratios[0]:.3g} to {ratios[-1]:.3g})"
    return statistics.median(ours for ours, _ in pairs), text


def compiled_rate(simulator: Simulator) -> float:
    rng = np.random.default_rng(0)
    states, _ = visited_states(simulator, RandomPolicy(simulator.legal_actions, rng), BATCH, rng)
    moves = simulator.legal_actions.sample(states, rng)
    batch = columns(states, moves.owners), moves.actions, random_keys(rng, len(moves.owners))
    return rate(lambda: len(simulator.step(*batch).rewards))


def pyrddlgym_rate(simulator: Simulator) -> float:
    """Its bare simulator on tensors, which is faster than its Gym environment."""
    problem, rng = simulator.problem, np.random.default_rng(0)
    moves = simulator.legal_actions.sample(simulator.starts(problem.horizon), rng).actions
    actions = [problem.actions.to_tensors(simulator.coding.to_vector(move)) for move in moves.T]

    def play_round() -> int:
        problem.rddl_simulator.reset()
        return len([problem.rddl_simulator.step(action) for action in actions])

    return rate(play_round)


def jax_rate(domain: str) -> float:
    import jax
    import pyRDDLGym
    from pyRDDLGym_jax.core.compiler import JaxRDDLCompiler

    model = pyRDDLGym.make(*map(str, catalog_entry(domain).files("10"))).model
    compiler = JaxRDDLCompiler(model)
    compiler.compile()
    fluents, constants = compiler.split_fluent_nonfluent(compiler.init_values)
    transition, parameters = compiler.compile_transition(), compiler.model_aux["params"]

    def step(key: jax.Array, values: dict[str, jax.Array]) -> tuple[object, jax.Array]:
        successors, log, _ = transition(key, {}, values, constants, parameters)
        return {name: successors[name] for name in model.state_fluents}, log["reward"]

    batched, keys = jax.jit(jax.vmap(step)), jax.random.split(jax.random.key(0), BATCH)
    batch = {name: jax.numpy.asarray(np.stack([value] * BATCH)) for name, value in fluents.items()}
    return rate(lambda: len(jax.block_until_ready(batched(keys, batch))[1]))


def search_figures() -> Figures:
    simulator = build_simulator(load_problem(LIFE, 10))
    found = find_policy(simulator, LearningSettings(network="deep").allows, print)
    assert found
    trained, rng = found[0], np.random.default_rng(0)
    states, _ = visited_states(simulator, trained.policy, 8, rng)

    def work_of(settings: SearchSettings, is_slow: bool = False) -> Work:
        model = ReferenceSimulator(simulator.ground) if is_slow else simulator
        online = assemble(model, trained.policy, trained.value, settings, rng)

        def decide_in_every_state() -> float:
            return len([online.decide(state[:, None], 20) for state in states.T])

        return decide_in_every_state

    paper = SearchSettings(preset="paper")
    fast, ratio = compared(work_of(paper), work_of(paper, is_slow=True))
    title = "A decision with H=4, K=2, D=1 and C=3 on Game of Life 10"
    return {title: f"{1000 / fast:.2f} ms; {ratio} times faster than stepping pyRDDLGym"}


def use_one_core() -> None:
    warnings.simplefilter("ignore")
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    runtime.warm_up()


def over_domains(values: Sequence[float], form: str = ",.0f") -> str:
    mean = statistics.geometric_mean(values)
    return f"{mean:{form}} ({min(values):{form}} to {max(values):{form}})"


def figures(_: object = None) -> Figures:
    use_one_core()
    simulators = [build_simulator(load_problem(domain, 10)) for domain in CLASSIC]
    for simulator in simulators:
        trained = learn(simulator, LearningSettings(iterations=5), 1)
        online = assemble(
            simulator, trained.policy, trained.value, SearchSettings(), np.random.default_rng(0)
        )
        online.decide(simulator.initial_state, simulator.problem.horizon)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    ours = np.array([compiled_rate(simulator) for simulator in simulators])
    peers = {"pyRDDLGym's bare simulator": [pyrddlgym_rate(simulator) for simulator in simulators]}
    if importlib.util.find_spec("pyRDDLGym_jax"):
        peers["pyRDDLGym-jax under `vmap`"] = [jax_rate(domain) for domain in CLASSIC]
    return {
        f"Million steps a second, in batches of {BATCH:,}": over_domains(ours / 1e6, ".1f"),
        **{f"That over {name}": over_domains(ours / rates) for name, rates in peers.items()},
        "Peak memory after compiling, briefly learning and searching all 12": f"{peak:.0f} MB",
        **search_figures(),
    }


if __name__ == "__main__":
    print(table(["Figure", "Value"], figures().items()))
