"""The fast path for small spaces: list every joint action, and mask by state."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ippc_ospi.kernels import kernel
from ippc_ospi.simulator.actions.coding import ActionCoding
from ippc_ospi.simulator.actions.constraints import Constraints
from ippc_ospi.simulator.actions.space import ActionSpace, Proposals
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.compiler.graph import ACTION, FALSE, Graph
from ippc_ospi.simulator.compiler.program import Program

Joint = tuple[int, ...]  # atoms, ascending


def list_joint_actions(
    coding: ActionCoding, constraints: Constraints, limit: int
) -> list[Joint] | None:
    """Every set of atoms that some state might allow, smallest first; None if over `limit`."""
    if len(coding.numeric_rows) or len(coding.atoms) >= limit:
        return None
    caps = [
        (weights, constraints.graph[bound].range.high)
        for weights, bound in constraints.sums
        if min(weights.values()) > 0
    ]
    caps_of = [[cap for cap in caps if atom in cap[0]] for atom in coding.atoms]
    joints: list[Joint] = [()]
    for joint in joints:  # grows while it is read
        for atom in range(joint[-1] + 1 if joint else 0, len(coding.atoms)):
            members = [coding.atoms[member] for member in (*joint, atom)]
            if all(sum(w.get(m, 0) for m in members) <= cap + 1e-9 for w, cap in caps_of[atom]):
                joints.append((*joint, atom))
        if len(joints) > limit:
            return None
    return joints


class Specialiser:
    """Some nodes of a graph with a joint action filled in, so that only the state is left."""

    def __init__(self, graph: Graph, coding: ActionCoding, roots: Sequence[int]) -> None:
        self.graph, self.coding, self.roots = graph, coding, roots
        cone = graph.cone(roots, ACTION)
        self._inputs = {graph[n].value: n for n in cone if graph[n].operation == "action"}
        self._users = defaultdict(list)
        for node in cone:
            for operand in graph[node].operands:
                self._users[operand].append(node)
        defaults = {n: graph.constant(coding.layout.defaults[r]) for r, n in self._inputs.items()}
        self._under_noop = graph.substituted(defaults, cone)

    def __call__(self, joint: Joint) -> list[int]:
        result = self._under_noop | self.changes(joint)
        return [result.get(root, root) for root in self.roots]

    def changes(self, joint: Joint) -> dict[int, int]:
        """The new form of each node that reads these atoms, in time for those nodes alone."""
        g, atoms = self.graph, [self.coding.atoms[atom] for atom in joint]
        result = {self._inputs[r]: g.constant(v) for r, v in atoms if r in self._inputs}
        affected, pending = set[int](), list(result)
        while pending:
            fresh = set(self._users[pending.pop()]) - affected
            affected |= fresh
            pending += fresh
        g.deadline.enforce()
        for node in sorted(affected):
            operands = [result.get(old, self._under_noop.get(old, old)) for old in g[node].operands]
            result[node] = g.rebuilt(node, operands)
        return result


class ListedActions(ActionSpace):
    """An action space that has a list of all its joint actions."""

    available: dict[Joint, int]

    def __init__(self, graph: Graph, coding: ActionCoding, available: dict[Joint, int]) -> None:
        self.coding = coding
        self.available = {joint: node for joint, node in available.items() if node != FALSE}
        self.actions = coding.noop(len(self.available))
        self._members = np.full((len(self.available), max(map(len, available)) + 1), -1, np.int64)
        for index, joint in enumerate(self.available):
            self._members[index, : len(joint)] = joint
            atoms = list(joint)
            self.actions[coding.atom_rows[atoms], index] = coding.atom_values[atoms]
        self.program = Program(graph, coding.dtype, list(self.available.values()))

    def mask(self, states: np.ndarray) -> np.ndarray:
        """(joint actions, batch): 1 where the state offers the action."""
        return self.program(states)[0]

    def propose(self, states: np.ndarray, scores: np.ndarray, count: int) -> Proposals:
        scores = np.ascontiguousarray(scores, np.float32)
        count = min(count, len(self.available))
        return self._proposals(*_best(self._members, scores, self.mask(states), count))

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> Proposals:
        mask = self.mask(states)
        owners = np.flatnonzero(mask.any(axis=0))
        draws = (mask * (1 + rng.random(mask.shape)))[:, owners]
        chosen = draws.argmax(axis=0) if len(owners) else owners
        return self._proposals(chosen, owners, np.zeros_like(owners))

    def _proposals(self, chosen: np.ndarray, owners: np.ndarray, ranks: np.ndarray) -> Proposals:
        return Proposals(columns(self.actions, chosen), owners, ranks)


@kernel()
def _best(
    members: np.ndarray, scores: np.ndarray, mask: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `count` available joint actions of each column whose atoms' scores add up highest."""
    batch = mask.shape[1]
    found = np.empty((3, count * batch), np.int64)
    size = 0
    total, best = np.empty(batch, np.float32), np.empty(batch, np.float32)
    leader = np.empty(batch, np.int32)
    for rank in range(count):
        leader[:] = -1
        for joint in range(len(members)):
            total[:] = 0
            for atom in members[joint]:
                if atom >= 0:
                    row = scores[atom]
                    for i in range(batch):
                        total[i] += row[i]
            offered = mask[joint]
            for i in range(batch):
                wins = (offered[i] != 0) & ((leader[i] < 0) | (total[i] > best[i]))
                best[i] = total[i] if wins else best[i]
                leader[i] = np.int32(joint) if wins else leader[i]
        for i in range(batch):
            if leader[i] >= 0:
                mask[leader[i], i] = 0
                found[0, size], found[1, size], found[2, size] = leader[i], i, rank
                size += 1
    return found[0, :size], found[1, :size], found[2, :size]
