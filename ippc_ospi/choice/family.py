"""The paper's other choice functions, and ways to make new ones from old."""

from collections.abc import Sequence
from dataclasses import dataclass

from ippc_ospi.choice.paths import Action, ChoiceFunction, Path, Ranking


def top_k(ranking: Ranking, k: int, horizon: int) -> ChoiceFunction:
    """The `k` best of a ranking that may look at the whole path, and so may be unsafe."""
    return lambda path: ranking(path)[:k] if path.depth < horizon else []


def depth_monotonic(choose: ChoiceFunction) -> ChoiceFunction:
    """Make any choice function monotonic: keep an action only if later steps would keep it too.

    The result is still consistent with any policy that `choose` is consistent with.
    """

    def monotonic(path: Path) -> list[Action]:
        actions = list(choose(path))
        while actions and path.depth:
            path = path.without_first()
            later = choose(path)
            actions = [action for action in actions if action in later]
        return actions

    return monotonic


@dataclass(frozen=True)
class NonStationary:
    """A choice function for each step of a round; the last serves all later steps."""

    steps: Sequence[ChoiceFunction]

    def at(self, step: int) -> ChoiceFunction:
        """The choice function of a step, counted from 0."""
        return self.steps[min(step, len(self.steps) - 1)]
