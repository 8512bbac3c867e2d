"""An entry for IPPC 2023 and later, with a loop that keeps the organisers' rules.

python examples/ippc_entry.py DOMAIN INSTANCE [SETUP_SECONDS ROUND_SECONDS ROUNDS]

Run any `ippc-ospi run` once after installing, so that no timer pays for compiling the kernels.
"""

import contextlib
import signal
import sys
import time
from collections.abc import Iterator
from typing import Any

import pyRDDLGym

from ippc_ospi import Planner


@contextlib.contextmanager
def timer(seconds: float) -> Iterator[None]:
    def expire(*_: object) -> None:
        raise TimeoutError("a timer was overrun, which scores 0 for the instance")

    signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, max(seconds, 1e-6))
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def trials(
    env: Any, setup_seconds: float = 3600, round_seconds: float = 240, rounds: float = 50,
    seed: int | None = None, **options: Any,
) -> Iterator[tuple[float, float]]:  # fmt: skip
    """Each one's reward, and the seconds that the agent took. It is never told of a new trial."""
    with timer(setup_seconds):
        agent = Planner(
            env, setup_seconds=setup_seconds, round_seconds=round_seconds, seed=seed, **options
        )
    env.seed(seed)
    for _ in range(int(rounds)):
        (state, _), total, used = env.reset(), 0.0, 0.0
        for step in range(env.horizon):
            start = time.perf_counter()
            with timer(round_seconds - used):
                action = agent.sample_action(state)
            used += time.perf_counter() - start
            state, reward, has_ended, is_cut_short, _ = env.step(action)
            total += env.discount**step * reward
            if has_ended or is_cut_short:
                break
        yield float(total), used


if __name__ == "__main__":
    domain, instance, *terms = sys.argv[1:]
    for total, used in trials(pyRDDLGym.make(domain, instance), *map(float, terms)):
        print(f"reward {total:.6g} in {used:.1f} s")
