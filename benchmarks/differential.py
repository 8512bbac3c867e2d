"""The released command for `benchmarks.checks.differential`."""

from released import run

run("checks.differential")
