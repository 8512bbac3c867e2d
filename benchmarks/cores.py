"""The released command for `benchmarks.performance.cores`."""

from released import run

run("performance.cores")
