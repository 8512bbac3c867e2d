"""The released command for `benchmarks.rewards.against_prost`."""

from released import run

run("rewards.against_prost")
