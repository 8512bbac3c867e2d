"""The released command for `benchmarks.search.deterministic`."""

from released import run

run("search.deterministic")
