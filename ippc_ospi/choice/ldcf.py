"""The limited discrepancy choice function (LDCF) over paths; `batched.py` has it for batches."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from ippc_ospi.choice.paths import Action, BasePolicy, Path, State
from ippc_ospi.errors import InputError

ProposalFunction = Callable[[State, int], Collection[Action]]  # from a state and a depth

EVERY_ACTION = 2**31 - 1


@dataclass(frozen=True)
class LimitedDiscrepancy:
    """Follow the base policy, leaving it at most `max_discrepancies` times on a path.

    `proposals[d]` is how many discrepancies a node at depth d tries; the last entry serves
    every deeper node too.
    """

    horizon: int  # H
    max_discrepancies: int  # K
    max_discrepancy_depth: int  # D
    proposals: tuple[int, ...] = (EVERY_ACTION,)

    def __post_init__(self) -> None:
        if self.horizon < 1:
            raise InputError(f"the horizon H must be at least 1, not {self.horizon}")
        if not 0 <= self.max_discrepancies <= self.horizon:
            raise InputError(f"max_discrepancies K must be from 0 to H = {self.horizon}")
        if not 0 <= self.max_discrepancy_depth < self.horizon:
            raise InputError(
                f"max_discrepancy_depth D must be from 0 to H - 1 = {self.horizon - 1}"
            )
        if not self.proposals or min(self.proposals) < 0:
            raise InputError("proposals must be one or more counts, none of them negative")

    @classmethod
    def policy_rollout(cls, horizon: int) -> "LimitedDiscrepancy":
        """Every action at the root, and the policy's below."""
        return cls(horizon, 1, 0)

    @classmethod
    def multi_step_rollout(cls, horizon: int, levels: int) -> "LimitedDiscrepancy":
        """Every action on the top `levels` levels, and the policy's below."""
        return cls(horizon, levels, levels - 1)

    @classmethod
    def limited_discrepancy_search(cls, horizon: int, limit: int) -> "LimitedDiscrepancy":
        """Any action at any depth, until a path has `limit` discrepancies."""
        return cls(horizon, limit, horizon - 1)

    @classmethod
    def top_k(cls, horizon: int, k: int) -> "LimitedDiscrepancy":
        """The policy's `k` best-ranked actions at every node."""
        return cls(horizon, horizon, horizon - 1, (k - 1,))

    def may_deviate(self, depth: int, discrepancies: int) -> bool:
        return depth <= self.max_discrepancy_depth and discrepancies < self.max_discrepancies

    def proposals_at(self, depth: int) -> int:
        return self.proposals[min(depth, len(self.proposals) - 1)]

    def widening_depth(self) -> int | None:
        """The first depth that tries more than the one above it, which breaks Theorem 3."""
        depths = range(1, self.max_discrepancy_depth + 1) if self.max_discrepancies else ()
        return next((d for d in depths if self.proposals_at(d) > self.proposals_at(d - 1)), None)

    def ranked_by(self, ranking: Callable[[State], Sequence[Action]]) -> "LDCF":
        """The choice function whose base policy is the first of a ranking of actions."""

        def proposal(state: State, depth: int) -> Sequence[Action]:
            return ranking(state)[1 : 1 + self.proposals_at(depth)]

        return LDCF(lambda state: ranking(state)[0], self, proposal)


@dataclass(frozen=True)
class LDCF:
    """The general limited discrepancy choice function, with any proposal function."""

    policy: BasePolicy
    limits: LimitedDiscrepancy
    proposal: ProposalFunction  # Δ

    def __call__(self, path: Path) -> list[Action]:
        if path.depth >= self.limits.horizon:
            return []
        actions = [self.policy(path.state)]
        if self.limits.may_deviate(path.depth, path.discrepancies(self.policy)):
            actions += self.proposal(path.state, path.depth)
        return list(dict.fromkeys(actions))
