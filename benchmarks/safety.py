"""The released command for `benchmarks.search.safety`."""

from released import run

run("search.safety")
