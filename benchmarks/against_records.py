"""The released command for `benchmarks.rewards.against_records`."""

from released import run

run("rewards.against_records")
