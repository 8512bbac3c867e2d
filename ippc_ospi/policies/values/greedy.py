"""The policy that takes the best action by the values of post-decision states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from ippc_ospi.policies.preferred import proposals_around
from ippc_ospi.policies.storage import Header, StoredPolicy, Tensors, prefixed, unprefixed
from ippc_ospi.policies.values.argmax import Effort, Objective, argmax
from ippc_ospi.policies.values.splines import Knots, Tables, evaluated
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.actions.projection import Regions
from ippc_ospi.simulator.analysis.post_decision import post_decision_state
from ippc_ospi.simulator.compiler.incremental import IncrementalProgram
from ippc_ospi.simulator.compiler.listing import listed, unlisted
from ippc_ospi.simulator.compiler.program import Program

_PRICING_STEP = 0.02  # of the range in which a real has been met


class Care(NamedTuple):
    """Of the argmax; see `Effort`."""

    precision: float = 1 / 64
    passes: int = 4
    period: int = 1


_IN_PLAY = Care()


class Decisions:
    """What the graph says of a problem's decisions: the inputs of the values and of the actor."""

    def __init__(self, simulator: Simulator, outputs: Sequence[int] = ()) -> None:
        """`outputs` are the post-decision state and the known reward, if a file has them."""
        g, coding, polytope = simulator.ground.graph, simulator.coding, simulator.polytope
        self.simulator, self.cut = simulator, post_decision_state(simulator.ground)
        self.outputs = outputs = list(outputs) or [*self.cut.nodes, self.cut.known_reward]
        self.nodes = outputs[:-1]
        self._after = Program(g, coding.dtype, (), outputs, coding.batch_row)
        self.program = IncrementalProgram(g, coding, [*outputs, g.and_(*polytope.other_conditions)])
        inputs = [list[int]() for _ in coding.layout_rows]
        for index, rows in enumerate(self.program.rows_of_output[: len(self.nodes)]):
            for row in rows:
                inputs[row].append(index)
        self.objective = Objective(
            self.program.code,
            polytope.shape,
            np.cumsum([0, *map(len, inputs)]),
            np.array([index for own in inputs for index in own], np.int64),
            coding.defaults.astype(float),
            np.array([coding.layout.fluent_at(row).kind == "enum" for row in coding.layout_rows]),
        )

    def after(
        self, states: np.ndarray, actions: np.ndarray, steps_to_go: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(batch, inputs) for the values, of which the time is the last; and the known rewards."""
        found = self._after(states, actions)[1]
        rewards, found[-1] = found[-1].copy(), steps_to_go
        return np.ascontiguousarray(found.T), rewards

    @staticmethod
    def before(states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        """(batch, inputs) for the actor."""
        return np.column_stack([states.T, steps_to_go]).astype(float, order="C")

    def has_future(self, steps_to_go: np.ndarray) -> np.ndarray:
        """Whether anything is left to value once the known reward is paid."""
        return steps_to_go > 1 - self.cut.has_random_reward


@dataclass(frozen=True)
class Fit:
    """All that is learned. A value is `levels` at its time, plus `unit` times the network's."""

    values: Tables
    unit: float
    levels: np.ndarray  # by the steps to go
    actor: Tables  # for each variable whether it leaves its default, and then to where, in steps
    steps: np.ndarray  # (variables,) their typical changes
    reaches: np.ndarray


class Choice(NamedTuple):
    """With the state first."""

    best: np.ndarray  # (batch, variables)
    worth: np.ndarray  # its known reward and its value; -inf where none is legal
    other: np.ndarray  # the optimum from the other start, or the same
    regions: Regions


class GreedyPolicy(StoredPolicy):
    """Maximises the known reward plus the value of the post-decision state."""

    kind = "greedy"

    def __init__(self, decisions: Decisions, fit: Fit, care: Care = _IN_PLAY) -> None:
        self.decisions, self.fit = decisions, fit
        self.effort = Effort(fit.steps, fit.reaches, *care)
        self.cost = decisions.objective.cost

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        simulator = self.decisions.simulator
        best = self.choose(states, steps_to_go).best
        wanted: np.ndarray = np.ascontiguousarray(best.T, simulator.dtype)
        space = simulator.legal_actions
        scores = partial(space.scores_of, states, wanted)
        return proposals_around(simulator, space, states, wanted, scores, count)

    def choose(self, states: np.ndarray, steps_to_go: np.ndarray) -> Choice:
        decisions, fit, objective = self.decisions, self.fit, self.decisions.objective
        times = steps_to_go.clip(max=len(fit.levels) - 1)
        has_future = decisions.has_future(steps_to_go)
        guess, amounts = self._guess(states, times)
        regions = decisions.simulator.polytope.regions(states)
        actions, worths = argmax(
            objective, fit.values, self.effort, regions,
            np.ascontiguousarray(decisions.program.context(states)[1].T), times.astype(float),
            fit.unit * has_future, guess, amounts,
        )  # fmt: skip
        second_wins, has_both = (worths[1] > worths[0])[:, None], np.isfinite(worths.min(axis=0))
        best, other = np.where(second_wins, actions[::-1], actions)
        worth = worths.max(axis=0) + fit.levels[times] * has_future
        return Choice(best, worth, np.where(has_both[:, None], other, best), regions)

    def guessed_worth(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        """A quick likeness of the best action's worth: that of the actor's guess, legal or not."""
        guess = self._guess(states, steps_to_go.clip(max=len(self.fit.levels) - 1))[0]
        inputs, rewards = self.decisions.after(states, guess.T, steps_to_go)
        return np.where(steps_to_go > 0, rewards + self.values(inputs), 0)

    def _guess(self, states: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(batch, variables) the actor's action, and each one's likeliest value but its default."""
        fit, objective = self.fit, self.decisions.objective
        gates, amounts = np.hsplit(evaluated(fit.actor, self.decisions.before(states, times)), 2)
        amounts = objective.defaults + (fit.steps * amounts).clip(-fit.reaches, fit.reaches)
        np.rint(amounts, out=amounts, where=objective.shape.is_whole)
        return np.where(gates > 0, amounts, objective.defaults), amounts

    def values(self, inputs: np.ndarray) -> np.ndarray:
        """Of post-decision states, as `Decisions.after` gives them."""
        fit, times = self.fit, inputs[:, -1].astype(int).clip(max=len(self.fit.levels) - 1)
        found = fit.levels[times] + fit.unit * evaluated(fit.values, inputs)[:, 0]
        return found * self.decisions.has_future(times)

    def stored(self, value: Any) -> tuple[Header, Tensors]:
        fit, graph = self.fit, self.decisions.simulator.ground.graph
        own = {"kind": self.kind, "unit": fit.unit} | listed(graph, self.decisions.outputs)
        tensors = prefixed(
            "fit", {name: getattr(fit, name) for name in ("levels", "steps", "reaches")}
        )
        for name, tables in (("values", fit.values), ("actor", fit.actor)):
            arrays = tables._asdict()
            tensors |= prefixed(name, arrays.pop("knots")._asdict() | arrays)
        return {"policy": own}, tensors

    @classmethod
    def restored(cls, header: Header, tensors: Tensors, simulator: Simulator) -> tuple[Self, Any]:
        def tables(name: str, inputs: int, outputs: int) -> Tables:
            own = unprefixed(name, tensors)
            found = Tables(Knots(own.pop("starts"), own.pop("places")), **own)
            if not found.fits(inputs, outputs):
                raise ValueError(f"the sizes of its {name} are wrong")
            return found

        decisions = Decisions(simulator, unlisted(header["policy"], simulator.ground))
        own, size = unprefixed("fit", tensors), len(simulator.coding.layout_rows)
        if not len(own["steps"]) == len(own["reaches"]) == size:
            raise ValueError("it is for other action fluents")
        values = tables("values", len(decisions.nodes) + 1, 1)
        actor = tables("actor", simulator.problem.states.size + 1, 2 * size)
        policy = cls(decisions, Fit(values, header["policy"]["unit"], actor=actor, **own))
        return policy, GreedyValue(policy)


@dataclass(frozen=True)
class GreedyValue:
    """Leaf values: what the policy's own action is worth."""

    policy: GreedyPolicy
    bounds = (-math.inf, math.inf)

    def __call__(self, states: np.ndarray, steps_to_go: np.ndarray, *_: object) -> np.ndarray:
        return self.policy.choose(states, steps_to_go).worth.clip(min=-1e100) * (steps_to_go > 0)

    def shadow_prices(self, state: np.ndarray, steps_to_go: int) -> dict[str, float]:
        """What a unit more of each number in a (state rows, 1) state is worth."""
        layout, knots = self.policy.decisions.simulator.problem.states, self.policy.fit.actor.knots
        prices, left = {}, np.full(2, steps_to_go)
        for row in range(layout.size):
            if (kind := layout.fluent_at(row).kind) in ("int", "real"):
                low, high = knots.places[[knots.starts[row], knots.starts[row + 1] - 1]]
                change = 1 if kind == "int" else _PRICING_STEP * (high - low)
                pair = state.repeat(2, axis=1)
                pair[row, 1] += change
                less, more = self.policy.choose(pair, left).worth
                prices[layout.label(row)] = float(more - less) / change
        return {label: price for label, price in prices.items() if math.isfinite(price)}
