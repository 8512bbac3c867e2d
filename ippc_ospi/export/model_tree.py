"""A cost-sensitive model tree, grown best first.

A leaf holds the joint value of the discrete action fluents that has the least regret, and a linear
function for each numeric one. Those are fitted by censored least squares: where the teacher acts
at a limit, any prediction beyond it is right, since it will be clipped. For these, splits are
proposed by scikit-learn, on the targets and on the gradients of a leaf's loss (Broelemann and
Kasneci 2019).
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from ippc_ospi.deadline import Deadline

_FEWEST_EXAMPLES = 20  # in a leaf
_MOST_TERMS, _MOST_SPLITS = 12, 8  # of a linear function, and features tried for a split
_LOOKAHEAD = 6  # leaves
_REFITS, _RIDGE = 8, 1e-7
_DIGITS = (1, 2, 3, 4)  # significant ones, to which a number is rounded if that costs little


class Examples(NamedTuple):
    """With the state first. Losses are in units of reward."""

    features: np.ndarray
    regrets: np.ndarray  # of each joint value of the discrete fluents
    targets: np.ndarray  # of each numeric fluent
    weights: np.ndarray  # the regret of a squared unit of error in it
    lower: np.ndarray
    upper: np.ndarray
    is_whole: np.ndarray

    def where(self, chosen: np.ndarray) -> Self:
        return type(self)(*(part[chosen] for part in self))


@dataclass(frozen=True)
class Leaf:
    """The discrete choice of a leaf, and the linear models of its numeric actions."""

    option: int  # the joint value of the discrete fluents
    coefficients: np.ndarray  # (numeric fluents, features + 1) the last is the constant
    loss: float


@dataclass(frozen=True)
class Split:
    """An inner node, which compares one feature with a threshold."""

    feature: int
    threshold: float
    below: "Tree"  # or at it
    above: "Tree"


Tree = Leaf | Split


def leaves(tree: Tree) -> list[Leaf]:
    return [tree] if isinstance(tree, Leaf) else leaves(tree.below) + leaves(tree.above)


def predict(tree: Tree, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(batch,) options, and (batch, numeric fluents) values before they are clipped."""
    if isinstance(tree, Leaf):
        return np.full(len(features), tree.option), _with_ones(features) @ tree.coefficients.T
    is_below = features[:, tree.feature] <= tree.threshold
    parts = predict(tree.below, features[is_below]), predict(tree.above, features[~is_below])
    order = np.argsort(np.argsort(~is_below, kind="stable"))
    options, values = (np.concatenate(both)[order] for both in zip(*parts, strict=True))
    return options, values


def grow(
    examples: Examples, is_number: np.ndarray, most_leaves: int, deadline: Deadline
) -> Iterator[Tree]:
    """Trees of 1, 2, 3 and more leaves. Only features that are numbers enter linear functions."""
    tree: Tree = _fitted(examples, is_number)
    splits: dict[int, tuple[float, Leaf, Split, Examples]] = {}
    fresh = [(leaves(tree)[0], examples)]
    yield tree
    while len(leaves(tree)) < most_leaves and not deadline.has_passed():
        for leaf, own in fresh:
            found = [_split(own, is_number, *test) for test in _tests(own, is_number, leaf)]
            gains = [(leaf.loss - _loss(split), split) for split in found]
            gains += [
                (gain, _split(own, is_number, *test)) for gain, test in _first_test(own, leaf)
            ]
            if gains:
                gain, best = max(gains, key=lambda both: both[0])
                splits[id(leaf)] = gain, leaf, best, own
        if not splits or splits[key := max(splits, key=lambda key: splits[key][0])][0] <= 1e-9:
            return
        _, leaf, split, own = splits.pop(key)
        is_below = own.features[:, split.feature] <= split.threshold
        fresh = list(zip(leaves(split), map(own.where, (is_below, ~is_below)), strict=True))
        yield (tree := _replaced(tree, leaf, split))


def simplified(tree: Tree, examples: Examples, tolerance: float) -> Tree:
    """With fewer terms and rounder numbers, where a leaf loses at most `tolerance` by each."""
    if isinstance(tree, Leaf):
        rows = [_rounded(examples, *both, tolerance) for both in enumerate(tree.coefficients)]
        return dataclasses.replace(tree, coefficients=np.reshape(rows, tree.coefficients.shape))
    is_below = examples.features[:, tree.feature] <= tree.threshold
    below = simplified(tree.below, examples.where(is_below), tolerance)
    above = simplified(tree.above, examples.where(~is_below), tolerance)
    both_are_leaves = isinstance(below, Leaf) and isinstance(above, Leaf)
    if both_are_leaves and _is_same(*leaves(below), *leaves(above)):
        return below
    return dataclasses.replace(tree, below=below, above=above)


def _is_same(one: Leaf, other: Leaf) -> bool:
    return one.option == other.option and np.array_equal(one.coefficients, other.coefficients)


def _loss(tree: Tree) -> float:
    return sum(leaf.loss for leaf in leaves(tree))


def _replaced(tree: Tree, leaf: Leaf, split: Split) -> Tree:
    if isinstance(tree, Leaf):
        return split if tree is leaf else tree
    below, above = (_replaced(own, leaf, split) for own in (tree.below, tree.above))
    return dataclasses.replace(tree, below=below, above=above)


def _split(examples: Examples, is_number: np.ndarray, feature: int, threshold: float) -> Split:
    is_below = examples.features[:, feature] <= threshold
    below, above = (_fitted(examples.where(own), is_number) for own in (is_below, ~is_below))
    return Split(feature, threshold, below, above)


def _tests(examples: Examples, is_number: np.ndarray, leaf: Leaf) -> set[tuple[int, float]]:
    features, roots = examples.features, np.sqrt(examples.weights)
    errors = _errors(examples, _with_ones(features) @ leaf.coefficients.T)
    scaled = _with_ones(_standardised(features[:, is_number][:, :_MOST_TERMS]))
    gradients = (errors * examples.weights).sum(axis=1)[:, None] * scaled
    relevance = _correlations(features, np.hstack([examples.targets, errors * roots, gradients]))
    stump = DecisionTreeRegressor(max_depth=1, min_samples_leaf=_FEWEST_EXAMPLES)
    found = _least_regret_tests(features, examples.regrets)
    for signal in (own for own in (examples.targets, gradients) if own.any()):
        for feature in np.argsort(-relevance)[:_MOST_SPLITS].tolist():
            if (nodes := stump.fit(features[:, [feature]], signal).tree_).node_count > 1:
                found.append((feature, nodes.threshold[0]))
    return {(feature, _round_threshold(features[:, feature], at)) for feature, at in found}


def _least_regret_tests(features: np.ndarray, regrets: np.ndarray) -> list[tuple[int, float]]:
    """Exactly, since what matters is where the best option changes and not where regrets do."""
    found = []
    for feature, values in enumerate(features.T if regrets.shape[1] > 1 else ()):
        order = np.argsort(values)
        places = 1 + np.flatnonzero(np.diff(values := values[order]))
        places = places[np.minimum(places, len(values) - places) >= _FEWEST_EXAMPLES]
        below = regrets[order].cumsum(axis=0)[places - 1]
        if len(losses := below.min(axis=1) + (regrets.sum(axis=0) - below).min(axis=1)):
            place = places[losses.argmin()]
            found.append((losses.min(), feature, values[place - 1 : place + 1].mean()))
    return [(feature, at) for _, feature, at in sorted(found)[:_MOST_SPLITS]]


def _first_test(examples: Examples, leaf: Leaf) -> Iterator[tuple[float, tuple[int, float]]]:
    """Another option may pay only after several tests, the first of which gains nothing. This is
    the first of a small classifier for the likeliest rival, with the mean gain of its tests."""
    gains = examples.regrets[:, [leaf.option]] - examples.regrets
    gains = gains[:, gains.clip(min=0).sum(axis=0).argmax()]
    if gains.max() > 0:
        classifier = DecisionTreeClassifier(
            max_leaf_nodes=_LOOKAHEAD, min_samples_leaf=_FEWEST_EXAMPLES, random_state=0
        ).fit(examples.features, gains > 0, np.abs(gains))
        if (tests := classifier.get_n_leaves() - 1) > 0:
            feature, threshold = classifier.tree_.feature[0], classifier.tree_.threshold[0]
            test = int(feature), _round_threshold(examples.features[:, feature], threshold)
            yield gains[classifier.predict(examples.features)].sum() / tests, test


def _round_threshold(values: np.ndarray, threshold: float) -> float:
    """A whole number for whole values, and otherwise few digits."""
    if np.array_equal(values, np.rint(values)):
        return float(np.floor(threshold))
    rounded = float(np.round(threshold, 2 - int(np.floor(np.log10(np.ptp(values))))))
    return rounded if values.min() <= rounded < values.max() else float(threshold)


def _fitted(examples: Examples, is_number: np.ndarray) -> Leaf:
    features, regrets = examples.features, examples.regrets.sum(axis=0)
    coefficients = np.zeros((examples.targets.shape[1], features.shape[1] + 1))
    numbers = np.flatnonzero(is_number & (np.ptp(features, axis=0) > 0))
    for fluent, row in enumerate(coefficients):
        terms = numbers
        if len(terms) > _MOST_TERMS:
            relevance = _correlations(features[:, numbers], examples.targets[:, [fluent]])
            terms = numbers[np.argsort(-relevance)[:_MOST_TERMS]]
        row[:] = _regressed(examples, fluent, row, [*terms.tolist(), -1])[0]
    errors = _errors(examples, _with_ones(features) @ coefficients.T)
    loss = regrets.min() + (examples.weights * errors**2).sum()
    return Leaf(int(regrets.argmin()), coefficients, float(loss))


def _regressed(
    examples: Examples, fluent: int, start: np.ndarray, free: list[int]
) -> tuple[np.ndarray, float]:
    """`start` with its `free` coefficients fitted, and its loss. Each pass leaves out the examples
    that the last one clipped to their targets."""
    inputs, row = _with_ones(examples.features), start.copy()
    targets, weights, lower, upper, is_whole = (part[:, fluent] for part in examples[2:])
    row[free] = 0
    fixed, inputs = inputs @ row, inputs[:, free]
    is_counted, best = np.ones(len(targets), bool), (row, np.inf)
    for _ in range(_REFITS):
        weighted = inputs * (weights * is_counted)[:, None]
        gram = weighted.T @ inputs
        gram += np.diag(_RIDGE * gram.diagonal() + 1e-30)
        row[free] = np.linalg.solve(gram, weighted.T @ (targets - fixed))
        predicted = fixed + inputs @ row[free]
        errors = np.where(is_whole, np.rint(predicted), predicted).clip(lower, upper) - targets
        if (loss := float(weights @ errors**2)) < best[1]:
            best = row.copy(), loss
        counted = (errors != 0) | ((lower < targets) & (targets < upper))
        if np.array_equal(counted, is_counted) or not counted.any():
            break
        is_counted = counted
    return best


def _rounded(examples: Examples, fluent: int, row: np.ndarray, tolerance: float) -> np.ndarray:
    """One coefficient at a time, from the least important, with the others fitted again."""
    sizes = np.abs(row[:-1]) * examples.features.std(axis=0)
    free = [*(term for term in np.argsort(sizes).tolist() if row[term]), -1]
    loss = _regressed(examples, fluent, row, free)[1]
    while free:
        term, trial = free.pop(0), row.copy()
        for number in (0, round(row[term]), *(float(f"{row[term]:.{n}g}") for n in _DIGITS)):
            trial[term] = number
            found, own = _regressed(examples, fluent, trial, free)
            if own <= loss + tolerance:
                row, loss = found, own
                break
    return row


def _errors(examples: Examples, predicted: np.ndarray) -> np.ndarray:
    predicted = np.where(examples.is_whole, np.rint(predicted), predicted)
    return predicted.clip(examples.lower, examples.upper) - examples.targets


def _correlations(features: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Of each feature, the strongest with any signal."""
    return np.abs(_standardised(features).T @ _standardised(signals)).max(axis=1, initial=0)


def _standardised(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-12)


def _with_ones(features: np.ndarray) -> np.ndarray:
    return np.column_stack([features, np.ones(len(features))])
