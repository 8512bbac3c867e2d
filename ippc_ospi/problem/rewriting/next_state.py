"""What a CPF sees of the next state.

pyRDDLGym computes `x'` before any CPF that reads it. rddlsim takes the state fluents in the order
of a Java hash table, after all intermediate fluents and before any observation, and until its turn
`x'` has its default value.
"""

from functools import partial, reduce
from typing import Any

from pyRDDLGym.core.parser.expr import Expression

from ippc_ospi.problem.expressions import default_of, rewrite
from ippc_ospi.problem.observability import observation_names
from ippc_ospi.problem.rewriting.spelling import canonical
from ippc_ospi.problem.semantics import Difference

_LEAST_BUCKETS, _LOAD_FACTOR = 16, 0.75  # of java.util.HashMap
_BEFORE_ALL = -1  # the turn of an intermediate fluent or a precondition


def resolve_early_reads(domain: Any, is_rddlsim: bool, found: list[Difference]) -> None:
    """Note each read that comes too early for rddlsim, and in its game make it the default."""
    states = {f"{f.name}'": f for f in _in_hash_order(domain.pvariables) if f.is_state_fluent()}
    turns = {name: turn for turn, name in enumerate(states)}
    turn_of_cpf = turns | dict.fromkeys(observation_names(domain), len(turns))

    def as_read(expression: Expression, turn: int) -> Expression:
        family, name = expression.etype
        if family != "pvar" or turns.get(name, _BEFORE_ALL) <= turn or states[name].default is None:
            return expression
        if turn == _BEFORE_ALL:
            what = f"`{name}` before the next state is computed, and takes its default value"
            found.append(Difference.of_form(name, what, "write its definition there", is_slip=True))
            return default_of(states[name])
        text = f"rddlsim has not yet computed `{name}` here, and takes its default value"
        found.append(Difference(name, f"{text}; share an intermediate fluent", "reading"))
        return default_of(states[name]) if is_rddlsim else expression

    for cpf in domain.cpfs[1]:
        turn = turn_of_cpf.get(cpf.pvar[1][0], _BEFORE_ALL)
        cpf.expr = rewrite(cpf.expr, partial(as_read, turn=turn))
    for formulas in (domain.preconds, domain.constraints):
        formulas[:] = rewrite(formulas, partial(as_read, turn=_BEFORE_ALL))


def _in_hash_order(fluents: list[Any]) -> list[Any]:
    buckets = _LEAST_BUCKETS
    while len(fluents) > _LOAD_FACTOR * buckets:
        buckets *= 2

    def bucket(fluent: Any) -> int:
        code = reduce(lambda h, letter: (31 * h + ord(letter)) % 2**32, canonical(fluent.name), 0)
        return (code ^ code >> 16) % buckets

    return sorted(fluents, key=bucket)
