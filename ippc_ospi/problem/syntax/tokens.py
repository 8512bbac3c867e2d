"""Cut RDDL text into the tokens of pyRDDLGym's grammar.

pyRDDLGym's own lexer skips characters that it does not know and forgets columns. This one
refuses them, keeps every position, and also reads `$object` and `1e-3`.
"""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyRDDLGym.core.parser.parser import RDDLlex

from ippc_ospi.errors import InputError
from ippc_ospi.problem.source import Source, Word

KEYWORDS: dict[str, str] = RDDLlex().reserved
_SYMBOLS = {
    "<=>": "EQUIV", "=>": "IMPLY", "~=": "NEQ", "<=": "LESSEQ", ">=": "GREATEREQ",
    "==": "COMP_EQUAL", "<": "LESS", ">": "GREATER", "=": "ASSIGN_EQUAL", "^": "AND",
    "&": "AMPERSAND", "|": "OR", "~": "NOT", "+": "PLUS", "-": "MINUS", "*": "TIMES", "/": "DIV",
    "(": "LPAREN", ")": "RPAREN", "{": "LCURLY", "}": "RCURLY", "[": "LBRACK", "]": "RBRACK",
    ",": "COMMA", ":": "COLON", ";": "SEMI", "_": "UNDERSCORE", ".": "DOT",
}  # fmt: skip
_TAIL = r"[A-Za-z0-9_-]*[A-Za-z0-9]"
_TOKEN = re.compile(
    rf"""(?P<SKIP>[\s\u200b]+|//[^\n]*)
    |(?P<IDENT>[A-Za-z](?:{_TAIL})?'?)
    |(?P<VAR>\?{_TAIL})
    |(?P<ENUM_VAL>(?:@|\$[ ]*){_TAIL})
    |(?P<DOUBLE>(?:[0-9]*\.[0-9]+|[0-9]+\.)(?:[eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)
    |(?P<INTEGER>[0-9]+)
    |(?P<SYMBOL>{"|".join(map(re.escape, _SYMBOLS))})
    |(?P<UNKNOWN>.)""",
    re.VERBOSE,
)
_FOLLOWED_BY = {  # the keywords that rddlsim lacks, and what comes after each
    KEYWORDS[word]: follower
    for follower, words in {
        "ASSIGN_EQUAL": "row col",
        "UNDERSCORE": "det argmax argmin",
        "LBRACK": "inverse pinverse cholesky MultivariateNormal MultivariateStudent",
        "LCURLY": "termination",
        "IDENT": "policy",
        "LPAREN": "Binomial NegativeBinomial Beta Geometric Pareto Student Gumbel Laplace Cauchy "
        "Gompertz ChiSquare Kumaraswamy",
    }.items()
    for word in words.split()
}
_DECLARATION = re.compile(
    r"(?<!\w)(\w++)\s*+\([\w\s,-]*+\)\s*+:\s*+\{"
)  # of a fluent with parameters
_MAX_DIGITS = 18  # what an int64 is sure to hold


@dataclass
class Token:
    """What PLY expects of a token."""

    type: str
    value: Any
    lexpos: int


def tokenize(source: Source) -> Iterator[Token]:
    """A word that only pyRDDLGym reserves is a name, unless it stands where its keyword would."""
    declared, before = set(_DECLARATION.findall(source.code)), ""
    for token, after, next_after in _with_lookahead(_tokens(source)):
        kind = token.type
        if kind == "ENUM_VAL" and after == "LBRACK" and source.text[token.lexpos] == "$":
            name = token.value.replace("@", "$")
            raise source.error(
                token.lexpos, f"`{name}` is an external function, which is not supported"
            )
        if kind in _FOLLOWED_BY:
            is_keyword = after == _FOLLOWED_BY[kind]
            if kind in ("ROW", "COLUMN"):
                is_keyword &= next_after == "VAR"
            elif kind == "TERMINATION":
                is_keyword &= before in ("SEMI", "LCURLY")
            elif after == "LPAREN":
                is_keyword &= token.value not in declared and before not in ("SEMI", "LCURLY")
            token.type = kind if is_keyword else "IDENT"
        before = kind
        yield token


def _with_lookahead(tokens: Iterator[Token]) -> Iterator[tuple[Token, str, str]]:
    """Each with the types of the next two. A fault waits, as the parser may find one sooner."""
    waiting, fault = deque[Token](), None
    try:
        for token in tokens:
            waiting.append(token)
            if len(waiting) == 3:
                yield waiting.popleft(), waiting[0].type, token.type
    except InputError as error:
        fault = error
    while waiting:
        yield waiting.popleft(), waiting[0].type if waiting else "", ""
    if fault:
        raise fault


def _tokens(source: Source) -> Iterator[Token]:
    for match in _TOKEN.finditer(source.text):
        kind, text, offset = str(match.lastgroup), match.group(), match.start()
        if kind == "UNKNOWN":
            raise source.error(offset, f"the character {text!r} has no meaning in RDDL")
        if kind == "INTEGER":
            if len(text) > _MAX_DIGITS:
                raise source.error(offset, f"an integer may have at most {_MAX_DIGITS} digits")
            yield Token(kind, int(text), offset)
        elif kind == "DOUBLE":
            yield Token(kind, float(text), offset)
        elif kind != "SKIP":
            kind = _SYMBOLS.get(text) or KEYWORDS.get(text, kind)
            yield Token(kind, Word.at(re.sub(r"\$ *", "@", text), source, offset), offset)
