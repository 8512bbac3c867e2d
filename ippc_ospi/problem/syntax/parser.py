"""pyRDDLGym's grammar, widened to the RDDL that rddlsim reads.

PLY takes each rule from the docstring of a `p_` method. A method with a new name adds
rules; one with an inherited name replaces them.
"""

import functools
import re
import threading
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from ply import yacc
from pyRDDLGym.core.parser.expr import Expression
from pyRDDLGym.core.parser.parser import RDDLParser
from pyRDDLGym.core.parser.pvariable import PVariable

from ippc_ospi.errors import InputError
from ippc_ospi.problem.expressions import children, first_word
from ippc_ospi.problem.source import Source, Word, error_at
from ippc_ospi.problem.syntax.tokens import Token, tokenize

MAX_NESTING = 500  # operators inside operators; `a + b + c` is two deep

_MAX_OPEN = 20 * MAX_NESTING  # symbols on the parser's stack; no level of nesting needs 20
_TOO_DEEP = f"an expression's nesting is over the limit of {MAX_NESTING}"
_COMPARISONS = ("<", "<=", ">", ">=", "==", "~=")
_CONNECTIVES = {"^": "^", "&": "^", "|": "|", "=>": "=>", "<=>": "<=>"}


@dataclass(frozen=True)
class Block:
    """One top-level block, with its sections under pyRDDLGym's names for them."""

    kind: str  # domain, non-fluents or instance
    name: str
    sections: dict[str, Any]


class _Unexpected(Exception):
    def __init__(self, token: Token | None) -> None:
        self.token = token


class _TooDeep(Exception):
    pass


class _Grammar(RDDLParser):
    start = "rddl"

    # A file may hold any number of blocks.

    def p_rddl(self, p: Any) -> None:
        """rddl : rddl_block"""
        p[0] = p[1]

    def p_rddl_block(self, p: Any) -> None:
        """rddl_block : rddl_block domain_block
        | rddl_block instance_block
        | rddl_block nonfluent_block
        | rddl_block policy_block
        | empty"""
        p[0] = p[1] or []
        if len(p) == 3 and isinstance(p[2], Block):
            p[0].append(p[2])

    def p_domain_block(self, p: Any) -> None:
        """domain_block : DOMAIN IDENT LCURLY req_section domain_list RCURLY"""
        p[0] = Block("domain", p[2], (p[5] or {}) | {"requirements": p[4] or []})

    def p_instance_block(self, p: Any) -> None:
        """instance_block : INSTANCE IDENT LCURLY instance_list RCURLY"""
        p[0] = Block("instance", p[2], p[4])

    def p_nonfluent_block(self, p: Any) -> None:
        """nonfluent_block : NON_FLUENTS IDENT LCURLY nonfluent_list RCURLY"""
        p[0] = Block("non-fluents", p[2], p[4])

    def p_expr(self, p: Any) -> None:
        # Brackets make no node of their own.
        p[0] = expression = p[1] if isinstance(p[1], Expression) else Expression(p[1])
        expression.depth = max(
            (getattr(c, "depth", 0) + 1 for c in children(expression)), default=0
        )
        if expression.depth > MAX_NESTING:
            raise _TooDeep
        expression.is_bracketed = isinstance(p[1], Expression)
        if not expression.is_bracketed and _is_chain(expression):
            raise error_at(
                expression[0],
                "a chain of comparisons compares a truth value with the next operand; write "
                "`a <= x ^ x <= b`, or add brackets if that is meant",
            )
        if expression[0] in _CONNECTIVES:
            for side in expression.args:
                if _CONNECTIVES.get(side[0]) == _CONNECTIVES[expression[0]]:
                    side[0].is_chained = True

    p_expr.__doc__ = RDDLParser.p_expr.__doc__

    def p_domain_list(self, p: Any) -> None:
        p[0] = sections = p[1] or {}
        if len(p) < 3:
            return
        name, section = p[2]
        if name == "reward" and name in sections:
            raise error_at(first_word(section) or "", "the domain has a second `reward`")
        if name in sections:  # a second section adds to the first
            first = sections[name]
            sections.setdefault("repeated", []).append(section)
            section = (first[0], first[1] + section[1]) if name == "cpfs" else first + section
        sections[name] = section

    p_domain_list.__doc__ = f"{RDDLParser.p_domain_list.__doc__}\n| domain_list objects_section"

    # Forms that pyRDDLGym lacks.

    def p_enum_range(self, p: Any) -> None:
        """type_def : IDENT COLON LCURLY ENUM_VAL DOT DOT ENUM_VAL RCURLY SEMI"""
        if not all(re.fullmatch(r"@-?[0-9]{1,5}", end) for end in (p[4], p[7])):
            raise error_at(p[4], "a range of enum values needs whole numbers, as in {@1..@5}")
        numbers = range(int(p[4][1:]), int(p[7][1:]) + 1)
        p[0] = (p[1], [Word.at(f"@{n}", p[4].source, p[4].offset) for n in numbers])

    def p_otherwise(self, p: Any) -> None:
        """lconst_case_list : lconst_case_list COMMA lconst COLON OTHERWISE"""
        p[0] = [*p[1], ("lconst", (p[3], p[5]))]

    def p_default_of(self, p: Any) -> None:
        """pvar_expr : IDENT DOT DEFAULT"""
        p[0] = ("pvar_expr", (Word.at(f"{p[1]}.default", p[1].source, p[1].offset), None))

    def p_terminate_when(self, p: Any) -> None:
        """horizon_spec_section : HORIZON ASSIGN_EQUAL TERMINATE_WHEN LPAREN expr RPAREN SEMI"""
        p[0] = ("horizon", p[5])

    def p_non_fluents_without_braces(self, p: Any) -> None:
        """init_non_fluent_section : NON_FLUENTS pvar_inst_list SEMI"""
        p[0] = ("init_non_fluent", p[2])

    def p_subtype(self, p: Any) -> None:
        """type_def : IDENT COLON IDENT SEMI"""
        p[0] = (p[1], p[3])

    def p_dollar_objects(self, p: Any) -> None:
        """object_const_list : object_const_list COMMA ENUM_VAL
        | ENUM_VAL"""
        p[0] = [] if len(p) == 2 else p[1]
        p[0].append(p[len(p) - 1])

    def p_integer_discount(self, p: Any) -> None:
        """discount_section : DISCOUNT ASSIGN_EQUAL INTEGER SEMI"""
        p[0] = ("discount", float(p[3]))

    def p_empty_section(self, p: Any) -> None:
        """init_state_section : INIT_STATE LCURLY RCURLY SEMI
        init_non_fluent_section : NON_FLUENTS LCURLY RCURLY SEMI
        objects_section : OBJECTS LCURLY RCURLY SEMI"""
        p[0] = ({"init-state": "init_state", "non-fluents": "init_non_fluent"}.get(p[1], p[1]), [])

    def p_action_without_default(self, p: Any) -> None:
        """actionfluent_def : IDENT param_list LCURLY ACTION COMMA type_spec RCURLY SEMI"""
        p[0] = PVariable(p[1], "action-fluent", p[6], p[2])

    # Forms that are recognised only to be refused by name.

    def p_vector_type(self, p: Any) -> None:
        """type_def : IDENT COLON LESS
        | IDENT COLON LBRACK"""
        raise error_at(p[1], f"`{p[1]}` is a vector or structure type, which is not supported")

    def p_error(self, token: Token | None) -> None:
        raise _Unexpected(token)


def _is_chain(expression: Expression) -> bool:
    """As in `a <= x <= b`."""
    return expression[0] in _COMPARISONS and any(
        side[0] in _COMPARISONS and not side.is_bracketed for side in expression.args
    )


@functools.cache
def parse_tables() -> Any:
    """PLY's parser. It is built in memory, since site-packages may be read-only."""
    return yacc.yacc(
        module=_Grammar(),
        tabmodule="no_stored_tables",
        write_tables=False,
        debug=False,
        errorlog=yacc.NullLogger(),
    )


_PARSER_LOCK = threading.Lock()  # PLY keeps its stacks on the parser


def parse(source: Source) -> list[Block]:
    tokens, offset = tokenize(source), 0

    def next_token() -> Token | None:
        nonlocal offset
        if len(parser.statestack) > _MAX_OPEN:
            raise _TooDeep
        if token := next(tokens, None):
            offset = token.lexpos
        return token

    with _PARSER_LOCK:
        parser = parse_tables()
        try:
            return list(parser.parse(lexer=SimpleNamespace(token=next_token)))
        except _TooDeep:
            raise source.error(offset, _TOO_DEEP) from None
        except _Unexpected as error:
            raise _syntax_error(source, error.token, set(parser.action[parser.state])) from None


def _syntax_error(source: Source, token: Token | None, expected: set[str]) -> InputError:
    if token is None:
        end = len(source.text.rstrip())
        return source.error(end, "syntax error: the text ends early; is a `}` missing?")
    hint = ""
    if "SEMI" in expected and token.type not in ("RPAREN", "RBRACK"):
        hint = "; is a `;` or an operator missing before it?"
    elif "IDENT" in expected and token.type != "IDENT" and str(token.value)[0].isalpha():
        hint = "; it is a reserved word"
    return source.error(token.lexpos, f"syntax error at `{token.value}`{hint}")
