"""The released command for `benchmarks.rewards.clock_plot`."""

from released import run

run("rewards.clock_plot")
