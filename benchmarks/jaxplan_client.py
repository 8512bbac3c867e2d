"""JaxPlan as a client of the protocol, so that a suite can give it our clock and our referee.

python benchmarks/jaxplan_client.py slp|drp|replan INSTANCE PORT SEED

It needs pyRDDLGym-jax beside ippc-ospi. The configuration is the one that JaxPlan ships for the
domain, or else its default. The offline modes train for all the clock that playing does not need,
and then act as JaxPlan's offline controller does. Replanning is its online controller, unchanged.
"""

import re
import sys
import time
import timeit
from importlib.resources import files
from pathlib import Path

import jax
import numpy as np
from pyRDDLGym_jax.core.planner import JaxBackpropPlanner, JaxOnlineController, load_config

from ippc_ospi.competition.channel import Channel, connect
from ippc_ospi.problem import Problem, Source, read_problem
from ippc_ospi.protocol import Dialect, Wire
from ippc_ospi.protocol import messages as m
from ippc_ospi.referee import Referee
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.spaces import nearest_legal

SERVER_SECONDS = 4e-3  # the least that is allowed for a step
FLUENT_SECONDS = 3.5e-5  # and what is allowed for each fluent of a large state
MARGIN_SECONDS = 3.0
CONFIGURATIONS = {  # by a word of the domain's name
    "hvac": "HVAC_ippc2023",
    "mountain": "MountainCar_ippc2023",
    "power": "PowerGen_Continuous",
    "reservoir": "Reservoir_Continuous",
    "uavs": "UAV_Continuous",
}


def configuration(problem: Problem, method: str) -> Path:
    folder = Path(str(files("pyRDDLGym_jax.examples.configs")))
    words = re.findall("[a-z]+", problem.domain_name.lower())
    names = [*(CONFIGURATIONS[word] for word in words if word in CONFIGURATIONS), "default"]
    return next(path for name in names if (path := folder / f"{name}_{method}.cfg").exists())


class JaxPlan:
    def __init__(
        self, problem: Problem, method: str, seed: int, settings: dict | None = None
    ) -> None:
        """`settings` take the place of those in its configuration."""
        self.problem, self.key = problem, jax.random.PRNGKey(seed)
        self.referee, self.simulator = Referee(problem), build_simulator(problem)
        planner_arguments, _, training = load_config(str(configuration(problem, method)))
        self.planner = JaxBackpropPlanner(
            rddl=problem.model, **planner_arguments | (settings or {})
        )
        training |= {"key": self.key, "print_summary": False, "print_progress": False}
        self.online = JaxOnlineController(self.planner, **training) if method == "replan" else None
        if not self.online:
            training |= {"epochs": 10**9, "train_seconds": 1e9}
            self._training = self.planner.optimize_generator(**training)
            self.trained = next(self._training)

    def train(self, deadline: float, steps: int) -> None:
        """Stop in time to play so many steps by the deadline."""
        if self.online:
            return
        self.act(self.problem.initial_state, 0)  # compiles
        acting = timeit.timeit(lambda: self.act(self.problem.initial_state, 0), number=10) / 10
        serving = max(SERVER_SECONDS, FLUENT_SECONDS * self.problem.states.size)
        while time.perf_counter() < deadline - steps * (acting + serving) - MARGIN_SECONDS:
            self.update()

    def update(self) -> None:
        self.trained = next(self._training, self.trained)

    def act(self, state: np.ndarray, step: int) -> np.ndarray:
        tensors = self.problem.states.to_tensors(state)
        if self.online:
            if not step:
                self.online.reset()
            chosen = self.online.sample_action(tensors)
        else:
            self.key, key = jax.random.split(self.key)
            weights, hyper = self.trained["best_params"], self.trained["policy_hyperparams"]
            chosen = self.planner.get_action(key, weights, step, tensors, hyper)
        action = np.nan_to_num(self.problem.actions.from_tensors(chosen))
        return self._mended(state, action) if self.referee.violation(state, action) else action

    def _mended(self, state: np.ndarray, action: np.ndarray) -> np.ndarray:
        """JaxPlan rounds past a bound, and ignores other preconditions. That is not held against
        it: its reals move just inside, or else the nearest legal action is taken."""
        is_real = self.problem.actions.value_counts == 0
        for factor in (1 - 1e-6, 1 + 1e-6):
            inside = np.where(is_real, factor * action, action)
            if not self.referee.violation(state, inside):
                return inside
        simulator, coding = self.simulator, self.simulator.coding
        wanted = action[coding.layout_rows, None].astype(simulator.dtype)
        found = nearest_legal(simulator, simulator.batch_of(state), wanted)[0]
        return coding.to_vector(found[:, 0])


def main(method: str, instance: str, port: int, seed: int) -> None:
    with connect("127.0.0.1", port, 10, print) as connection:
        channel, start = Channel(connection, Wire(False, Dialect.RDDLSIM)), time.perf_counter()
        channel.send(m.SessionRequest(instance, "JaxPlan"))
        terms = channel.receive(30, m.SessionInit)
        problem = read_problem([Source("the task", (terms.task or b"").decode())], instance)
        player, layout = JaxPlan(problem, method, seed), problem.actions
        player.train(start + terms.time_allowed / 1000, terms.num_rounds * problem.horizon)
        for _ in range(terms.num_rounds):
            channel.send(m.RoundRequest())
            channel.receive(30, m.RoundInit)
            while isinstance(turn := channel.receive(30, m.Turn, m.RoundEnd), m.Turn):
                state = problem.states.from_assignments(turn.observed_fluent)
                action = player.act(state, turn.turn_num - 1)
                changes = layout.to_assignments(action, layout.changed_rows(action))
                channel.send(m.Actions(tuple(changes)))
        channel.receive(30, m.SessionEnd)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
