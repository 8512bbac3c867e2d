"""The released command for `benchmarks.performance.environments`."""

from released import run

run("performance.environments")
