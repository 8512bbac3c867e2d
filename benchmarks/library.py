"""The released command for `benchmarks.rewards.library`."""

from released import run

run("rewards.library")
