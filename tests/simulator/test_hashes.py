"""Equal hashes merge nodes, so distinct structured inputs must not collide."""

import itertools

import numpy as np
import pytest

from ippc_ospi.simulator.batches import hashes


def grid(*axes):
    return np.array([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])


def trees_and_small_floats():
    trees, values = grid(np.arange(200_000), np.arange(16))
    return values[None].astype(float), trees << 36


def trees_histories_and_bytes():
    trees, histories, *rows = grid(np.arange(4096), np.arange(8), *[np.arange(4)] * 3)
    return np.array(rows, np.uint8), trees << 36 ^ histories << 1


def signs_and_powers_of_two():
    values = [sign * 2.0**power for sign, power in itertools.product((1, -1), range(-32, 32))]
    return grid(values, values, values), None


def flags():
    return (np.arange(2**21) >> np.arange(21)[:, None] & 1).astype(np.uint8), None


@pytest.mark.parametrize(
    "inputs", [trees_and_small_floats, trees_histories_and_bytes, signs_and_powers_of_two, flags]
)
def test_millions_of_structured_inputs_do_not_collide(inputs):
    found = hashes(*inputs())
    assert len(found) > 2_000_000
    assert np.diff(np.sort(found)).all()
    # The high half picks a slot in a table; it should collide no more than chance would have it.
    by_chance = len(found) ** 2 / 2**33
    assert (np.diff(np.sort(found >> np.uint64(32))) == 0).sum() < 1.2 * by_chance
