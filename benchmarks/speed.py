"""The released command for `benchmarks.performance.simulator`."""

from released import run

run("performance.simulator")
