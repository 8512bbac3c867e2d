"""A problem that has been read and checked."""

import copy
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
from pyRDDLGym.core.parser.rddl import RDDL
from pyRDDLGym.core.simulator import RDDLSimulator

from ippc_ospi.errors import InputError, OspiError
from ippc_ospi.problem.differences import Differences
from ippc_ospi.problem.expressions import first_word, names_in
from ippc_ospi.problem.fingerprint import (
    AsWritten,
    domain_hash,
    domain_parts,
    fingerprint,
    with_invariants,
)
from ippc_ospi.problem.layout import Fluent, Layout
from ippc_ospi.problem.lifted import LiftedModel
from ippc_ospi.problem.observability import (
    hides_state,
    observation_differences,
    rddlsim_dependencies,
)
from ippc_ospi.problem.rewriting.adjacency import use_adjacency_lists
from ippc_ospi.problem.rewriting.next_state import resolve_early_reads
from ippc_ospi.problem.rewriting.normalise import normalise_expressions
from ippc_ospi.problem.rewriting.objects import flatten_types
from ippc_ospi.problem.rewriting.repeats import remove_repeats
from ippc_ospi.problem.rewriting.retyping import retype
from ippc_ospi.problem.rewriting.spelling import respell
from ippc_ospi.problem.rewriting.truth_tables import factor_truth_tables
from ippc_ospi.problem.rewriting.values import normalise_values
from ippc_ospi.problem.semantics import Difference, Semantics, SemanticsSetting
from ippc_ospi.problem.source import Source, error_at
from ippc_ospi.problem.syntax.parser import MAX_NESTING
from ippc_ospi.problem.syntax.tokens import KEYWORDS
from ippc_ospi.problem.validation import NameCheck, check_size

CHANGED_FROM = "// values changed from "
_FRAMES_PER_NESTING_LEVEL = 20


class Problem:
    """One instance of one domain: a finite-horizon MDP or POMDP, as one referee plays it."""

    def __init__(
        self,
        tree: RDDL,
        sources: Sequence[Source],
        semantics: SemanticsSetting,
        found: list[Difference],
    ) -> None:
        """`found` has the differences between the referees that reading the text has shown."""
        # pyRDDLGym and the grounder both recurse over expressions.
        sys.setrecursionlimit(max(sys.getrecursionlimit(), _FRAMES_PER_NESTING_LEVEL * MAX_NESTING))
        respell(tree, found)
        normalise_values(tree, found)
        remove_repeats(tree, found)
        resolve_early_reads(tree.domain, semantics == "rddlsim", found)
        normalise_expressions(tree.domain, semantics == "rddlsim", found)
        self.enum_types = {name for name, own in tree.domain.types if isinstance(own, list)}
        self.spellings = flatten_types(tree, found)
        retype(tree, semantics == "rddlsim", found)
        NameCheck(tree).run()
        # pyRDDLGym ignores `state-action-constraints`, but rddlsim enforces them.
        tree.domain.preconds = [*tree.domain.preconds, *tree.domain.constraints]
        tree.domain.constraints = []
        self.as_written = AsWritten.of(tree.domain)
        factor_truth_tables(tree.domain)
        use_adjacency_lists(tree, self.as_written)
        check_size(tree)

        self.name = str(tree.instance.name)
        self.domain_name = str(tree.domain.name)
        self.sources = tuple(sources)
        with explained(self.name), rddlsim_dependencies():
            self.model = LiftedModel(tree)
            # Building a simulator type-checks the model and orders its CPFs.
            self.rddl_simulator = RDDLSimulator(
                self.model, keep_tensors=True, objects_as_strings=False
            )
        self.horizon: int = self.model.horizon
        self.discount: float = self.model.discount
        self.max_concurrent_actions: int = int(self.model.max_allowed_actions)
        self.states = self._layout("state-fluent")
        self.actions = self._layout("action-fluent")
        self.initial_state = self.states.from_tensors(self.initial_values)
        # Then a round ends only in a terminal state, and `horizon` is how far ahead to plan.
        self.is_open_ended: bool = tree.instance.is_open_ended

        names = [fluent.name for fluent in tree.domain.pvariables] + list(self.spellings)
        what = "as a name a word that pyRDDLGym reserves"
        found += [Difference.of_form(name, what, "rename it") for name in names if name in KEYWORDS]
        found += [
            *Differences(self.model, self.initial_values),
            *observation_differences(tree.domain),
        ]
        self.differences = list({str(difference): difference for difference in found}.values())
        self.semantics: Semantics = self._own_semantics() if semantics == "auto" else semantics
        self.is_partially_observed = hides_state(tree.domain)
        self.observations = (
            self._layout("observ-fluent") if self.is_partially_observed else Layout(())
        )
        self.percepts = self.observations if self.is_partially_observed else self.states  # a turn's
        if self.semantics == "pyrddlgym":
            self._check_first_state()

    def steps_to_go(self, step: int) -> int:
        """After so many steps of a round. With no fixed horizon, that of the plans recedes."""
        return self.horizon - (step % (self.horizon // 2) if self.is_open_ended else step)

    @property
    def initial_values(self) -> dict[str, Any]:
        """A tensor for each fluent and non-fluent."""
        return self.rddl_simulator.init_values

    @property
    def text(self) -> str:
        return "\n".join(source.text for source in self.sources) + "\n"

    @cached_property
    def fingerprint(self) -> str:
        return with_invariants(self.fingerprint_without_invariants, self.as_written)

    @cached_property
    def fingerprint_without_invariants(self) -> str:
        return fingerprint(self.model, self.initial_values, self.as_written)

    @cached_property
    def structure(self) -> str:
        """A hash of all but the values that `changes.py` can set: the domain and the objects."""
        written, types = self.as_written, self.model.type_to_objects
        objects = {kind: own for kind, own in types.items() if kind not in written.added}
        return domain_hash(self.domain_parts | {"the objects": repr(sorted(objects.items()))})

    @property
    def changed_from(self) -> str | None:
        """If values were set in its text: the fingerprint before that, without invariants."""
        found = re.search(rf"{CHANGED_FROM}(\w+)", self.text)
        return found[1] if found else None

    @property
    def is_same_for_both_referees(self) -> bool:
        """True only if that is sure. A broken invariant ends only pyRDDLGym's round."""
        return not (self.differences or self.state_invariants)

    @property
    def state_invariants(self) -> list[Any]:
        """The invariants that play can break: those that read more than non-fluents."""
        roles = self.model.variable_types
        return [
            invariant
            for invariant in self.model.invariants
            if any(roles.get(name, "non-fluent") != "non-fluent" for name in names_in(invariant))
        ]

    @cached_property
    def domain_parts(self) -> dict[str, str]:
        """What all the instances of its domain have in common."""
        return domain_parts(self.model, self.as_written, self.enum_types)

    def _own_semantics(self) -> Semantics:
        """pyRDDLGym's, unless it would refuse the text or make NaN of the first step."""
        kinds = {difference.kind for difference in self.differences}
        if "non-finite" in kinds:
            simulator = copy.copy(self.rddl_simulator)
            simulator.subs, simulator.rng = dict(self.initial_values), np.random.default_rng(0)
            with suppress(InputError), explained(self.name):
                reward = simulator.step({})[1]
                if np.isnan([reward, *self.states.from_tensors(simulator.state)]).any():
                    return "rddlsim"
        return "rddlsim" if "form" in kinds else "pyrddlgym"

    def _check_first_state(self) -> None:
        """pyRDDLGym tests invariants only after a step, and then ends the round without a word."""
        simulator, broken = copy.copy(self.rddl_simulator), list[Any]()
        simulator.subs, simulator.rng = dict(self.initial_values), np.random.default_rng(0)

        def is_broken(invariant: Any) -> bool:
            return not simulator._sample(invariant, simulator.subs)

        with suppress(InputError), explained(self.name):
            if at_first := list(filter(is_broken, self.model.invariants)):
                simulator.step({})
                broken = list(filter(is_broken, at_first))
        if broken:
            raise error_at(
                first_word(broken[0]) or "",
                f"the initial state of {self.name} breaks this invariant, so pyRDDLGym would end "
                "its rounds after one step; mend either, or play on with the semantics `rddlsim`",
            )

    def _layout(self, role: str) -> Layout:
        model = self.model
        fluents: list[Fluent] = []
        # Sorted, so that a policy fits whatever the order of the declarations.
        for name in sorted(n for n, kind in model.variable_types.items() if kind == role):
            kind, default = model.variable_ranges[name], model.variable_defaults.get(name)
            values = self.spellings.get(kind, ())
            fluent = Fluent(
                name=str(name),
                parameters=tuple(self.spellings[t] for t in model.variable_params[name]),
                kind="enum" if values else str(kind),
                values=values,
                default=float(model.object_to_index.get(default, 0) if values else default or 0),
                start=fluents[-1].rows.stop if fluents else 0,
            )
            fluents.append(fluent)
        return Layout(fluents)


@contextmanager
def explained(problem_name: str) -> Iterator[None]:
    """Turn pyRDDLGym's complaints, which share no base class, into one kind of error."""
    try:
        with np.errstate(all="ignore"):  # a branch that is not taken may divide by zero
            yield
    except (OspiError, MemoryError):
        raise
    except Exception as error:
        message = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).strip()[:600]
        raise InputError(f"{problem_name}: pyRDDLGym reports: {message}") from error
