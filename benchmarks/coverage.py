"""The released command for `benchmarks.checks.coverage`."""

from released import run

run("checks.coverage")
