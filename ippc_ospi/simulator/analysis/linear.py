"""Preconditions as linear inequalities in the action fluents, whose numbers follow the state."""

import math
from typing import NamedTuple

from ippc_ospi.simulator.compiler.graph import ACTION, FALSE, ONE, ZERO, Graph

_STRICTNESS = 1e-7  # a < b is read as a <= b - this


class Form(NamedTuple):
    """The weighted action fluents plus the offset. No action affects those nodes."""

    weights: dict[int, int]  # by row in the problem's layout
    offset: int


class Inequality(NamedTuple):
    """The form is at most 0."""

    form: Form
    is_equality: bool = False  # then another has the opposite form


class _NotLinear(Exception):
    pass


def inequalities(g: Graph, condition: int) -> list[Inequality] | None:
    """Those that together say what the condition does; None if there are no such."""
    try:
        return _inequalities(g, condition)
    except _NotLinear:
        return None


def _inequalities(g: Graph, condition: int) -> list[Inequality]:
    if len(parts := g.parts(condition, "and", ACTION)) > 1:
        return [found for part in parts for found in _inequalities(g, part)]
    if len(parts := g.parts(condition, "or", ACTION)) > 1:
        options = [part for part in parts if g[part].depends & ACTION]
        excuse = g.or_(*(part for part in parts if part not in options))
        if len(options) == 1:
            return [_unless(g, excuse, found) for found in _inequalities(g, options[0])]
        count = _combined(g, [(-1, _form(g, option)) for option in options], ONE)
        return [_unless(g, excuse, Inequality(count))]
    is_negated = g[condition].value == (1, 0)
    operation, operands, entries, *_ = g[g[condition].operands[0] if is_negated else condition]
    if operation in ("le", "lt"):
        is_strict = (operation == "lt") != is_negated
        lesser, greater = operands[::-1] if is_negated else operands
        return _at_most(g, lesser, greater, g.constant(_STRICTNESS * is_strict))
    if operation == "eq" and not is_negated:
        sides = [_form(g, side) for side in operands]
        forms = [_combined(g, [(sign, sides[0]), (-sign, sides[1])]) for sign in (1, -1)]
        return [Inequality(form, True) for form in forms]
    if operation == "table" and not is_negated:  # a test of a small count
        accepted = [count for count, entry in enumerate(entries) if entry]
        if len(accepted) > accepted[-1] - accepted[0]:
            least, most = g.constant(accepted[0]), g.constant(accepted[-1])
            return _at_most(g, least, operands[0]) + _at_most(g, operands[0], most)
    return [Inequality(_combined(g, [(-1, _form(g, condition))], ONE))]


def _at_most(g: Graph, lesser: int, greater: int, margin: int = ZERO) -> list[Inequality]:
    low, high = g[lesser], g[greater]
    if low.depends & ACTION and low.operation in ("abs", "max"):
        sides = [*low.operands, g.apply("sub", ZERO, low.operands[0])][:2]
        return [found for side in sides for found in _at_most(g, side, greater, margin)]
    if high.depends & ACTION and high.operation == "min":
        return [found for side in high.operands for found in _at_most(g, lesser, side, margin)]
    return [Inequality(_combined(g, [(1, _form(g, lesser)), (-1, _form(g, greater))], margin))]


def _unless(g: Graph, excuse: int, inequality: Inequality) -> Inequality:
    if excuse == FALSE:
        return inequality
    offset = g.select(excuse, g.constant(-math.inf), inequality.form.offset)
    return inequality._replace(form=Form(inequality.form.weights, offset))


def _form(g: Graph, node: int) -> Form:
    operation, operands, value, _, depends = g[node]
    varying = [operand for operand in operands if g[operand].depends & ACTION]
    fixed = [operand for operand in operands if not g[operand].depends & ACTION]
    match operation:
        case _ if not depends & ACTION:
            return Form({}, node)
        case "action":
            return Form({value: ONE}, ZERO)
        case "add":
            return _combined(g, [(1, _form(g, operand)) for operand in operands])
        case "sub":
            return _combined(g, [(1, _form(g, operands[0])), (-1, _form(g, operands[1]))])
        case "mul" | "and" if len(varying) == 1:
            factor = fixed[0] if operation == "mul" else g.and_(*fixed)
            return _scaled(g, "mul", _form(g, varying[0]), factor)
        case "div" if varying == [operands[0]]:
            return _scaled(g, "div", _form(g, operands[0]), operands[1])
        case "select" if operands[0] in fixed:
            then, otherwise = (_form(g, side) for side in operands[1:])
            weights = {
                row: g.select(
                    operands[0], *(own.weights.get(row, ZERO) for own in (then, otherwise))
                )
                for row in then.weights | otherwise.weights
            }
            return Form(weights, g.select(operands[0], then.offset, otherwise.offset))
        case "select" if len(varying) == 1:  # a number times a boolean
            slope = g.apply("sub", operands[1], operands[2])
            return _combined(g, [(1, _scaled(g, "mul", _form(g, operands[0]), slope))], operands[2])
        case "table":
            slope = value[1] - value[0]
            if all(math.isclose(x, value[0] + slope * i) for i, x in enumerate(value)):
                return _combined(g, [(slope, _form(g, operands[0]))], g.constant(value[0]))
    raise _NotLinear


def _scaled(g: Graph, operation: str, form: Form, by: int) -> Form:
    weights = {row: g.apply(operation, weight, by) for row, weight in form.weights.items()}
    return Form(weights, ZERO if form.offset == ZERO else g.apply(operation, form.offset, by))


def _combined(g: Graph, terms: list[tuple[float, Form]], offset: int = ZERO) -> Form:
    weights, offsets = dict[int, list[int]](), [offset]
    for factor, form in terms:
        form = form if factor == 1 else _scaled(g, "mul", form, g.constant(factor))
        offsets.append(form.offset)
        for row, weight in form.weights.items():
            weights.setdefault(row, []).append(weight)
    sums = {row: g.add(*own) for row, own in weights.items()}
    return Form({row: weight for row, weight in sums.items() if weight != ZERO}, g.add(*offsets))
