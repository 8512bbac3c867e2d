"""A round with its noise known, as a linear programme made from the ground graph.

Whatever no action can influence is then a number. Every round that a policy could play on that
noise is a feasible point, including one that ends early or reaches a state with no legal action.

A random reward is averaged over several other draws. Its mean is the same, but it cannot be
foreseen, and it keeps the curvature that holds the optimum near a policy's path.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.exact import Unsolvable
from ippc_ospi.policies import Policy
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.programmes.envelopes import ONE, Envelopes
from ippc_ospi.programmes.programme import ROUNDING, Form, Programme
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.analysis.components import Budget, Control, as_budgets, conjuncts, whole
from ippc_ospi.simulator.analysis.terms import is_guarded_product
from ippc_ospi.simulator.compiler.graph import ACTION, CHANCE, FALSE, STATE
from ippc_ospi.simulator.compiler.operations import EVALUATE
from ippc_ospi.simulator.compiler.program import Program
from ippc_ospi.simulator.noise import derive

_REWARD_NODES = 5000  # for the random rewards of a round
_MOST_CLIPS, _TOLERANCE = 32, 1e-7  # the second is that of HiGHS
_COUNTS = ("poisson", "binomial", "gamma")  # whose mean is the product of their parameters

Values = dict[int, np.ndarray]  # of each node, on a visit


class Visit(NamedTuple):
    """One step of some policy's rounds, side by side. Rounds that have ended play on."""

    states: np.ndarray
    actions: np.ndarray
    keys: np.ndarray

    def reward_keys(self, draws: int) -> np.ndarray:
        """(draws, paths)"""
        return derive(self.keys, 0, draws).reshape(draws, len(self.keys))


def visited(
    simulator: Simulator, policy: Policy, keys: np.ndarray, deadline: Deadline
) -> list[Visit]:
    """Every step up to the horizon. What no action influences is then known for any policy."""
    horizon, states, visits = simulator.problem.horizon, simulator.starts(len(keys)), []
    for step in range(horizon):
        deadline.enforce()
        found = policy.propose(states, np.full(len(keys), horizon - step), 1)
        actions = simulator.coding.noop(len(keys))
        actions[:, found.owners] = found.actions
        visits.append(Visit(states, actions, derive(keys, step, 1)))
        states = simulator.step(*visits[-1]).states
    return visits


def reward_draws(simulator: Simulator) -> int:
    """Over how many a random reward is averaged: as many as leave the programme small."""
    assert simulator.ground.dynamics
    size = len(simulator.ground.graph.cone([simulator.ground.dynamics.reward], CHANCE))
    return size and int(np.clip(_REWARD_NODES // (size * simulator.problem.horizon), 1, 8))


class Unrolled(NamedTuple):
    """A round's programme, with its objective and the variables of its actions."""

    programme: Programme
    reward: Form  # of the round
    watched: list[list[Form]]  # for each step, what was asked for; 0 once the round has ended
    is_playing: list[Form]
    actions: list[list[Form]]  # for each step, the variable of each row
    may_keep_integers: bool  # not if some variables stand for means


class Unroller:
    """Builds the programme of a round, step by step."""

    def __init__(self, simulator: Simulator, watched: Sequence[int], deadline: Deadline) -> None:
        """`watched` are further nodes that depend on no draw."""
        model, g = simulator.ground, simulator.ground.graph
        assert model.dynamics
        self.simulator, self.dynamics, self.watched = simulator, model.dynamics, watched
        self.limits = [
            limit
            for part in conjuncts(g, whole(model).preconditions)
            for limit in as_budgets(g, part) or [Budget({part: -1.0}, -1.0)]
        ]
        terms = [term for limit in self.limits for term in limit.terms]
        # Each way to end a round, with the limits within which it does not.
        parts = g.parts(self.dynamics.terminal, "or", STATE | ACTION | CHANCE)
        self.endings = {part: as_budgets(g, g.not_(part)) for part in parts if part != FALSE}
        tested = [term for own in self.endings.values() for limit in own for term in limit.terms]
        self.successors = set(self.dynamics.successor)
        needed = [*terms, *watched, *self.endings, *tested, *self.successors]
        cone, self.is_controlled = g.cone([*needed, self.dynamics.reward]), Control(model)
        self.of_chance = g.cone([self.dynamics.reward], CHANCE)
        self._draws = reward_draws(simulator)
        self.size = sum(map(self.is_controlled, cone + self.of_chance * self._draws))
        self.before = [n for n in cone if self.is_controlled(n) and not g[n].depends & ACTION]
        kept = set(g.cone(needed))
        self.after = [n for n in cone if g[n].depends & ACTION]
        self.after = [n for n in self.after if n in kept or not g[n].depends & CHANCE]
        self.of_limits = g.cone(terms, ACTION)
        coins = [n for n in cone if g[n].operation == "bernoulli" and self.is_controlled(n)]
        self.uniforms = {node: g.draw("uniform", g[node].value) for node in coins}
        self._nodes = [*cone, *self.uniforms.values()]
        self._program = Program(g, simulator.dtype, (), self._nodes, simulator.coding.batch_row)
        found = NoopPolicy(simulator).propose(simulator.initial_state, np.array([1]), 1).actions
        if not found.shape[1]:
            raise Unsolvable("no action is legal at the start")
        self.fallback = found[:, 0].astype(float)  # where this is legal, a state is no dead end
        self.idle_clips: dict[int, int] = {}  # each with the operand that it always equals
        self.idle_clips = self._idle_clips(deadline)

    @np.errstate(all="ignore")
    def _idle_clips(self, deadline: Deadline) -> dict[int, int]:
        """Models often clip what their preconditions keep in range, and a relaxed clip gives away
        units for nothing. One step from any state at all shows which never bind."""
        g, found = self.simulator.ground.graph, dict[int, int]()
        clips = [n for n in {*self.after} - {*self.of_limits} if g[n].operation in ("min", "max")]
        if not 0 < len(clips := [n for n in clips if not g[n].depends & CHANCE]) <= _MOST_CLIPS:
            return found
        probe, end = _Round(self, 1, deadline), deadline.within(deadline.seconds_left / 10)
        for row, node in enumerate(self.dynamics.successor):
            start, (low, high, _) = probe.states[row].offset, g[node].range
            probe.states[row] = probe.programme.variable(min(low, start), max(high, start))
        known = {n: g[n].value if g[n].operation == "constant" else np.nan for n in self._nodes}
        probe.step({node: np.array([value]) for node, value in known.items()}, [])
        for node in clips:
            for kept, other in (g[node].operands, g[node].operands[::-1]):
                excess = probe.form(other) - probe.form(kept)
                most = probe.programme.maximiser(excess if g[node].operation == "max" else -excess)
                if most(0, end.seconds_left, not probe.has_means) <= _TOLERANCE:
                    found[node] = kept
        return found

    @np.errstate(all="ignore")
    def __call__(
        self, visits: Sequence[Visit], deadline: Deadline, margin: float = 0.0
    ) -> Unrolled:
        """The visits give the noise, and the points near which curves are followed. With a
        `margin`, as for `Envelopes`, some rounds that can be played are left out."""
        own = _Round(self, len(visits[0].keys), deadline, margin)
        rewards, watched, is_playing = [], [], []
        for step, visit in enumerate(visits):
            draws = (visit.keys, *visit.reward_keys(self._draws))
            found = (self._program(visit.states, visit.actions, keys)[1] for keys in draws)
            values, *others = (dict(zip(self._nodes, row, strict=True)) for row in found)
            forms = own.step(values, others)
            reward, *wanted = (own.envelopes.multiply(own.has_played, form) for form in forms)
            rewards.append(reward.times(self.simulator.problem.discount**step))
            watched.append(wanted)
            is_playing.append(own.has_played)
        return Unrolled(
            own.programme, Form.sum(rewards), watched, is_playing, own.actions, not own.has_means
        )


class _Round:
    def __init__(
        self, unroller: Unroller, paths: int, deadline: Deadline, margin: float = 0.0
    ) -> None:
        self._model, self._graph = unroller, unroller.simulator.ground.graph
        self.programme, self._deadline = Programme(paths), deadline
        self.envelopes, self.has_means = Envelopes(self.programme, margin), False
        self.actions: list[list[Form]] = []
        self.states = [Form.constant(float(x)) for x in unroller.simulator.initial_state[:, 0]]
        self.is_playing = self.has_played = ONE

    def step(self, values: Values, for_rewards: Sequence[Values]) -> list[Form]:
        """Returns the reward and the watched nodes."""
        model, dynamics, self._values = self._model, self._model.dynamics, values
        self._forms = dict[int, Form]()
        self._build(model.before, [])
        self.has_played = self._unless_stuck()
        actions, rows = self._actions()
        self.actions.append(actions)
        self._build(model.after, actions, rows)
        for limit in model.limits:
            excess = self._excess(limit)
            is_waived = self._reads_state(limit) and self.has_played is not ONE
            waiver = (ONE - self.has_played).times(np.maximum(excess.high, 0))
            self.programme.require(excess - waiver if is_waived else excess)
        self.states = [self.programme.named(self.form(node)) for node in dynamics.successor]
        goes_on = [ONE - self.form(part) for part in model.endings if self._may_happen(part)]
        self.is_playing = self.has_played
        if goes_on:
            self.is_playing = self.envelopes.all([self.has_played, *goes_on])
        rewards = [*map(self._reward, for_rewards)] or [self._reward(values)]
        return [Form.sum(rewards).times(1 / len(rewards)), *map(self.form, model.watched)]

    def _reward(self, values: Values) -> Form:
        model, self._values = self._model, values
        for node in model.of_chance:
            self._forms.pop(node, None)
        self._build(filter(model.is_controlled, model.of_chance), [])
        return self.form(model.dynamics.reward)

    def _may_happen(self, ending: int) -> bool:
        """Not by rounding alone. Most invariants only repeat what the preconditions ensure."""
        limits = self._model.endings[ending]
        is_refuted = limits and all(np.all(self._excess(own).high <= ROUNDING) for own in limits)
        return not is_refuted and bool(np.any(self.form(ending).high > 0))

    def _unless_stuck(self) -> Form:
        """The round may end here if the fallback action is illegal, since every action may be."""
        model, known = self._model, dict(self._forms)
        self._build(model.of_limits, [*map(Form.constant, model.fallback)])
        excesses = [self._excess(limit) for limit in model.limits if self._reads_state(limit)]
        self._forms = known
        if not (doubtful := [own for own in excesses if np.any(own.high > ROUNDING)]):
            return self.is_playing
        goes_on = self.programme.variable(0.0, 1.0, is_integer=True)
        is_legal = self.envelopes.all([self.envelopes.is_at_most_zero(own) for own in doubtful])
        self.programme.require(is_legal - goes_on)
        return self.envelopes.all([self.is_playing, goes_on])

    def _actions(self) -> tuple[list[Form], list[Form]]:
        """Each with the bounds that the linear limits imply; and those limits that must hold."""
        model, g, programme = self._model, self._graph, self.programme
        coding, first = model.simulator.coding, len(self.programme.variables)
        for row in coding.layout_rows.tolist():
            fluent = coding.layout.fluent_at(row)
            ends = (0.0, fluent.value_count - 1.0) if fluent.value_count else (-np.inf, np.inf)
            programme.variable(*ends, is_integer=fluent.kind != "real")
        last, rows = len(programme.variables), []
        for limit in model.limits:
            varying = [term for term in limit.terms if g[term].depends & ACTION]
            is_linear = all(g[term].operation == "action" for term in varying)
            if is_linear and (self.has_played is ONE or not self._reads_state(limit)):
                self._build(varying, programme.variables[first:last])
                rows.append(self._excess(limit))
        for row in sorted(rows, key=lambda own: len(own.weights)):
            self._narrow(row, range(first, last))
        return programme.variables[first:last], rows

    def _narrow(self, row: Form, variables: range) -> None:
        for variable in filter(variables.__contains__, row.weights):
            weight, rest = row.weights[variable], _without(row, variable)
            end = -self.programme.interval(rest)[0] / weight
            self.programme.narrow(variable, *((-np.inf, end) if weight > 0 else (end, np.inf)))

    def _tightened(self, form: Form, rows: Iterable[Form]) -> Form:
        """Add a multiple of each limit, chosen so that a variable cancels. That shows, say, that a
        store which may take in no more than it has room for never overflows."""
        kinks = [self.envelopes.kinks[v] for v in form.weights if v in self.envelopes.kinks]
        for row in (*rows, *kinks) if len(form.weights) > 1 else ():
            if len(row.weights) > 1 and (shared := row.weights.keys() & form.weights.keys()):
                factor = form.weights[max(shared)] / row.weights[max(shared)]
                low, high = self.programme.interval(_without(form - row.times(factor), max(shared)))
                low, high = np.where(factor < 0, low, -np.inf), np.where(factor > 0, high, np.inf)
                form = form.within(np.round(low, 10), np.round(high, 10))
        return form

    def _reads_state(self, limit: Budget) -> bool:
        return any(self._graph[term].depends & STATE for term in limit.terms)

    def _excess(self, limit: Budget) -> Form:
        terms = (self.form(term).times(weight) for term, weight in limit.terms.items())
        is_whole = all(self._graph[t].range.integral and w % 1 == 0 for t, w in limit.terms.items())
        excess = Form.sum(terms).plus(-limit.limit)
        return excess.within(-np.inf, np.inf, is_whole and limit.limit % 1 == 0)

    def form(self, node: int) -> Form:
        if node not in self._forms:
            self._forms[node] = self._known(self._values[node], self._graph[node].range.integral)
        return self._forms[node]

    def _known(self, value: np.ndarray, is_whole: bool) -> Form:
        if np.isfinite(value).all():
            return Form.constant(value if np.ptp(value) else float(np.max(value)), is_whole)
        low, high = (np.where(np.isfinite(value), value, end) for end in (-np.inf, np.inf))
        return self.programme.variable(low, high)

    def _build(
        self, nodes: Iterable[int], actions: Sequence[Form], rows: Sequence[Form] = ()
    ) -> None:
        for node in nodes:
            self._deadline.enforce()
            form = self._operation(node, actions).within(*self._graph[node].range)
            is_kept = node in self._model.successors
            self._forms[node] = self._tightened(form, rows) if is_kept else form

    def _operation(self, node: int, actions: Sequence[Form]) -> Form:
        operation, operands, value, *_ = self._graph[node]
        forms = [*map(self.form, operands)]
        match operation:
            case _ if node in self._model.idle_clips and self.has_played is ONE:
                return self.form(self._model.idle_clips[node])
            case "select" if is_guarded_product(self._graph, node):
                return forms[1]
            case "state":
                own = self.states[value]
                return own if not np.all(own.low == own.high) else Form.constant(own.low)
            case "action":
                return actions[self._model.simulator.coding.batch_row[value]]
            case "table":
                return self.envelopes.table(forms[0], value)
            case "bernoulli":
                uniform = self._values[self._model.uniforms[node]]
                return self.envelopes.is_at_most_zero((-forms[0]).plus(uniform))
            case _ if operation in _COUNTS:
                return self._mean(operation, forms)
            case _ if operation in EVALUATE and not any(form.weights for form in forms):
                numbers = (np.asarray(form.offset, float) for form in forms)
                return self._known(EVALUATE[operation](*numbers) * 1.0, False)
        return self.envelopes.apply(operation, forms, [self._values[n] for n in operands])

    def _mean(self, distribution: str, parameters: list[Form]) -> Form:
        """Such a draw has no formula in its noise, so it stays unknown, and every variable then
        stands for its mean. Linear inequalities hold for means too, but integrality does not."""
        self.has_means, is_binomial = True, distribution == "binomial"
        draw = self.programme.variable(0.0, parameters[0].high if is_binomial else np.inf)
        if np.all(parameters[-1].low >= 0):  # or it may be in a branch that is not taken
            mean = self.envelopes.multiply(*parameters) if is_binomial else parameters[0]
            self.programme.require(draw - mean, is_equation=True)
        return draw


def _without(form: Form, variable: int) -> Form:
    weights = {other: weight for other, weight in form.weights.items() if other != variable}
    return Form(weights, form.offset, -np.inf, np.inf)
