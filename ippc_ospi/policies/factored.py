"""A policy with a small network for each component, which sees only what bears on that component.

For each atom it gives an advantage over the default. For each number it gives two things: whether
to leave the default at all, and the amount, in the problem's own units. With a fixed cost, nothing
and a lot are both good and a little is the worst, and one score could not cross that valley.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ippc_ospi.policies.networks.blocks import Blocks
from ippc_ospi.policies.networks.expressions import Expressions
from ippc_ospi.policies.preferred import proposals_around
from ippc_ospi.policies.storage import Header, StoredPolicy, Tensors, prefixed, unprefixed
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.actions.guards import SumLimits
from ippc_ospi.simulator.actions.ranges import Ranges
from ippc_ospi.simulator.credit import Credit

_LEAST_REAL = 1e-6  # by which a real leaves its default


@dataclass(frozen=True)
class Options:
    """The ways in which the action fluents can leave their defaults. Each array is (options,)."""

    rows: np.ndarray  # in the problem's layout
    values: np.ndarray  # an atom's value, or NaN for a number, whose amount is free
    blocks: np.ndarray
    places: np.ndarray  # within its block; its gate is output 2 * place, and its amount the next

    @classmethod
    def of(cls, simulator: Simulator, credit: Credit) -> "Options":
        counts, possible = (
            simulator.problem.actions.value_counts,
            simulator.ground.constraints.possible,
        )
        found = []
        for block, component in enumerate(credit.components):
            rows = component.action_rows
            own = [(row, v) for row in rows for v in (possible(row) if counts[row] else [np.nan])]
            found += [(*option, block, place) for place, option in enumerate(own)]
        return cls(*map(np.array, zip(*found, strict=True)))


class Decoder:
    """From the gates and amounts of options, both (options, batch), to actions."""

    def __init__(self, simulator: Simulator, options: Options, is_guarded: bool) -> None:
        """If it `is_guarded`, its actions keep within the sums that the rules test."""
        self.is_guarded, self.limits = is_guarded, SumLimits(simulator.ground, is_guarded)
        self.simulator, self.options, coding = simulator, options, simulator.coding
        self.rows = np.array([coding.batch_row[row] for row in options.rows.tolist()])
        self.defaults = coding.layout.defaults[options.rows, None]
        self.free = np.flatnonzero(np.isnan(options.values))
        self.fixed = np.flatnonzero(~np.isnan(options.values))
        free_rows = options.rows[self.free].tolist()
        self.ranges = Ranges(simulator.ground, free_rows)
        is_integer = [coding.layout.fluent_at(row).kind == "int" for row in free_rows]
        self.is_integer = np.array(is_integer, bool)[:, None]
        places = {atom: place for place, atom in enumerate(coding.atoms)}
        atoms = zip(options.rows[self.fixed], options.values[self.fixed], strict=True)
        self._fixed_atoms = np.array([places[atom] for atom in atoms], np.int64)

    def resting(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """(numbers, batch) the legal values nearest to the defaults."""
        return np.fmin(np.fmax(self.defaults[self.free], lower), upper)

    def within_reach(self, states: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The amounts, but those beyond every value that leaves the default are at the last one."""
        result, (lower, upper) = amounts.copy(), self.ranges(states)
        least, most = (self.departures(bound, lower, upper) for bound in (lower, upper))
        result[self.free] = np.fmin(np.fmax(amounts[self.free], least), most)
        return result

    def departures(self, amounts: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """(numbers, batch) the nearest legal values that are not the defaults, if there are any."""
        defaults, least = self.defaults[self.free], np.where(self.is_integer, 1, _LEAST_REAL)
        rises = (lower >= defaults) | ((amounts >= defaults) & (upper > defaults))
        values = np.where(self.is_integer, np.rint(amounts), amounts)
        values = np.where(
            rises, np.fmax(values, defaults + least), np.fmin(values, defaults - least)
        )
        return np.fmin(np.fmax(values, lower), upper)

    def propose(
        self, states: np.ndarray, gates: np.ndarray, amounts: np.ndarray, count: int
    ) -> Proposals:
        simulator, coding, free = self.simulator, self.simulator.coding, self.free
        wanted = coding.noop(states.shape[1])
        if len(free):
            lower, upper = self.ranges(states)
            moved = self.departures(amounts[free], lower, upper)
            wanted[self.rows[free]] = np.where(gates[free] > 0, moved, self.resting(lower, upper))
            self.limits.fit(states, wanted)
        highest = np.zeros(wanted.shape, np.float32)
        for option in self.fixed:
            row = self.rows[option]
            wanted[row, gates[option] > highest[row]] = self.options.values[option]
            highest[row] = np.fmax(highest[row], gates[option])

        def scores() -> np.ndarray:
            """A small integer's atoms rank by their distance from the wanted value."""
            found, own = simulator.useful_actions.scores_of(states, wanted), coding.atom_rows
            values, defaults = wanted[own].astype(float), coding.defaults[own, None]
            found[: len(own)] = np.abs(values - defaults) - np.abs(
                values - coding.atom_values[:, None]
            )
            found[self._fixed_atoms] = gates[self.fixed]
            return found

        return proposals_around(simulator, simulator.useful_actions, states, wanted, scores, count)


class FactoredPolicy(StoredPolicy):
    """Puts the outputs of the components' networks together as one legal action."""

    kind = "factored"

    def __init__(self, inputs: Expressions, network: Blocks, decoder: Decoder) -> None:
        self.inputs, self.network, self.decoder = inputs, network, decoder

    def outputs(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(options, batch) the gates and the amounts."""
        found, options = self.network(inputs), self.decoder.options
        amounts = self.decoder.defaults + found[options.blocks, 2 * options.places + 1]
        return found[options.blocks, 2 * options.places], amounts

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        return self.decoder.propose(states, *self.outputs(self.inputs(states, steps_to_go)), count)

    def stored(self, value: Any) -> tuple[Header, Tensors]:
        own = {"kind": self.kind, "is_guarded": self.decoder.is_guarded} | self.inputs.to_json()
        tensors = prefixed("options", vars(self.decoder.options))
        return {"policy": own}, tensors | prefixed("blocks", vars(self.network))

    @classmethod
    def restored(cls, header: Header, tensors: Tensors, simulator: Simulator) -> tuple[Self, Any]:
        own, network = header["policy"], Blocks(**unprefixed("blocks", tensors))
        decoder = Decoder(simulator, Options(**unprefixed("options", tensors)), own["is_guarded"])
        return cls(Expressions.from_json(own, simulator), network, decoder), None
