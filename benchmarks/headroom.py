"""The released command for `benchmarks.search.headroom`."""

from released import run

run("search.headroom")
