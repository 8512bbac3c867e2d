"""The local referee, which scores come from. It shares no code with the compiled simulator."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from pyRDDLGym.core.debug.decompiler import RDDLDecompiler

from ippc_ospi.errors import InputError
from ippc_ospi.problem import Problem
from ippc_ospi.referee.interpreter import Interpreter
from ippc_ospi.referee.pyrddlgym import PyRDDLGym

Engine = PyRDDLGym | Interpreter
Result = TypeVar("Result")


class Outcome(NamedTuple):
    """What one step of the referee led to."""

    state: np.ndarray
    observation: np.ndarray  # empty if the state is observed
    reward: float
    is_terminal: bool


class Referee:
    """pyRDDLGym, unless it would play another game or fails: then a plain interpreter.

    States and actions are vectors in the problem's own layouts.
    """

    def __init__(self, problem: Problem, seed: int | None = None) -> None:
        self.problem = problem
        is_other_game = problem.semantics == "rddlsim" and bool(problem.differences)
        self._engine: Engine = Interpreter(problem) if is_other_game else PyRDDLGym(problem)
        self.seed(seed)

    @property
    def name(self) -> str:
        return self._engine.name

    def seed(self, seed: int | None) -> None:
        self._rng = np.random.default_rng(seed)

    def violation(self, state: np.ndarray, action: np.ndarray) -> str | None:
        """Why the action is illegal, or None."""
        problem = self.problem
        count = np.count_nonzero(action != problem.actions.defaults)
        if count > problem.max_concurrent_actions:
            return f"{count} actions, but max-nondef-actions is {problem.max_concurrent_actions}"

        def first_broken(engine: Engine) -> str | None:
            for precondition in problem.model.preconditions:
                if not engine.holds(precondition):
                    text = " ".join(RDDLDecompiler().decompile_expr(precondition).split())
                    return f"the constraint {text[:200]} does not hold"
            return None

        return self._evaluate(first_broken, state, action)

    def step(self, state: np.ndarray, action: np.ndarray) -> Outcome:
        problem = self.problem

        def advance(engine: Engine) -> Outcome:
            tensors, reward, ends = engine.advance()
            if problem.semantics == "pyrddlgym":
                ends = ends or not all(map(engine.holds, problem.model.invariants))
            state, seen = (
                part.from_tensors(tensors) for part in (problem.states, problem.observations)
            )
            return Outcome(state, seen, reward, ends)

        return self._evaluate(advance, state, action)

    def _evaluate(
        self, work: Callable[[Engine], Result], state: np.ndarray, action: np.ndarray
    ) -> Result:
        tensors = self.problem.states.to_tensors(state) | self.problem.actions.to_tensors(action)
        try:
            self._engine.load(tensors, self._rng)
            return work(self._engine)
        except InputError as error:
            if self._engine.name == Interpreter.name:
                raise
            # pyRDDLGym evaluates branches that are not taken, and may fail in one.
            interpreter = Interpreter(self.problem)
            interpreter.load(tensors, self._rng)
            try:
                result = work(interpreter)
            except InputError:
                raise error from None
            self._engine = interpreter
            return result
