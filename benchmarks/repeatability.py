"""The released command for `benchmarks.checks.repeatability`."""

from released import run

run("checks.repeatability")
