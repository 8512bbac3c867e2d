"""The released command for `benchmarks.checks.random_play`."""

from released import run

run("checks.random_play")
