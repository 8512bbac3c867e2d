"""A tree as the text of a Python module."""

import pprint
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import jinja2
import numpy as np

from ippc_ospi.export.expressions import Expressions, literal
from ippc_ospi.export.model_tree import Leaf, Tree
from ippc_ospi.export.vocabulary import Vocabulary
from ippc_ospi.problem import Layout

_MOST_FALLBACKS = 64


@dataclass(frozen=True)
class Writer:
    """Writes the source of a tree, in the problem's own names."""

    vocabulary: Vocabulary
    options: np.ndarray  # (options, discrete fluents)
    actions: np.ndarray  # (action rows, n) a sample of the teacher's, to fall back on

    def module(self, tree: Tree) -> str:
        vocabulary, simulator = self.vocabulary, self.vocabulary.simulator
        problem, written = simulator.problem, Expressions(simulator.ground)
        rows = simulator.coding.layout_rows[vocabulary.numeric]
        limits = [
            (repr(problem.actions.keys[row]), *map(written, both), bool(is_integer))
            for row, both, is_integer in zip(
                rows, vocabulary.limits, vocabulary.is_integer, strict=True
            )
        ]
        loader = jinja2.PackageLoader(__package__, ".")
        environment = jinja2.Environment(
            loader=loader, keep_trailing_newline=True, trim_blocks=True
        )
        return environment.get_template("rule.py.jinja").render(
            instance=repr(problem.name),
            horizon=problem.horizon,
            tree=self.function(tree),
            state_defaults=_printed(_defaults(problem.states)),
            action_defaults=_printed(_defaults(problem.actions)),
            fallbacks=_printed(self._fallbacks()),
            limits=limits,
            most_changes=problem.max_concurrent_actions,
            preconditions=[*map(written, simulator.ground.preconditions or ())],
        )  # fmt: skip

    def function(self, tree: Tree) -> str:
        return "\n".join(["def tree(state, steps_to_go):", *self._lines(tree, "    ")])

    def _lines(self, tree: Tree, indent: str) -> Iterator[str]:
        if isinstance(tree, Leaf):
            yield f"{indent}return {{{', '.join(self._settings(tree))}}}"
            return
        first, second, test = tree.above, tree.below, self._feature(tree.feature)
        if self.vocabulary.is_number[tree.feature]:
            first, second, test = second, first, f"{test} <= {literal(tree.threshold)}"
        yield f"{indent}if {test}:"
        yield from self._lines(first, indent + "    ")
        yield from self._lines(second, indent)

    def _feature(self, feature: int) -> str:
        if feature == len(self.vocabulary.tests):
            return "steps_to_go"
        layout, (row, value) = (
            self.vocabulary.simulator.problem.states,
            self.vocabulary.tests[feature],
        )
        entry = f"state[{layout.keys[row]!r}]"
        return (
            entry
            if value is None
            else f"{entry} == {str(layout.fluent_at(row).to_python(value))!r}"
        )

    def _settings(self, leaf: Leaf) -> Iterator[str]:
        vocabulary, coding = self.vocabulary, self.vocabulary.simulator.coding
        action = coding.noop()[:, 0]
        action[vocabulary.discrete] = self.options[leaf.option]
        yield from (f"{key!r}: {value!r}" for key, value in self._changes(action).items())
        for row, own in zip(coding.layout_rows[vocabulary.numeric], leaf.coefficients, strict=True):
            yield f"{coding.layout.keys[row]!r}: {self._linear(own)}"

    def _linear(self, coefficients: np.ndarray) -> str:
        *slopes, constant = coefficients.tolist()
        text = literal(constant)
        for feature in np.flatnonzero(slopes).tolist():
            size = abs(slopes[feature])
            factor = "" if size == 1 else f"{literal(size)} * "
            text += f" {'-' if slopes[feature] < 0 else '+'} {factor}{self._feature(feature)}"
        return re.sub(r"^0 (?:\+ |(-) )", r"\1", text)

    def _fallbacks(self) -> list[dict[str, object]]:
        actions, counts = np.unique(self.actions.T, axis=0, return_counts=True)
        commonest = actions[np.argsort(-counts, kind="stable")[:_MOST_FALLBACKS]]
        return [{}, *filter(None, map(self._changes, commonest))]

    def _changes(self, action: np.ndarray) -> dict[str, object]:
        coding = self.vocabulary.simulator.coding
        vector = coding.to_vector(action)
        return _plain(coding.layout.to_dict(vector, coding.layout.changed_rows(vector)))


def _defaults(layout: Layout) -> dict[str, object]:
    return _plain(layout.to_dict(layout.defaults))


def _plain(values: Mapping[str, object]) -> dict[str, object]:
    return {str(key): str(own) if isinstance(own, str) else own for key, own in values.items()}


def _printed(value: object) -> str:
    return pprint.pformat(value, width=100, sort_dicts=False, compact=True)
