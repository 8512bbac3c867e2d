"""The default search against its base policy, on instance 5 of the 11 other classic domains.

python -m benchmarks.search.safety [DOMAIN...]

It uses the policies that `ippc-ospi bench` leaves in the cache: `prost-reference` for these
domains, or `benchmarks/jaxplan.toml` for one of IPPC 2023.
"""

import sys

import numpy as np

from benchmarks.problems import CLASSIC, LIFE
from ippc_ospi import load_problem
from ippc_ospi.agent import runtime
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.refereed import policy_actor, refereed_rewards
from ippc_ospi.policies.cache import cache_path
from ippc_ospi.policies.files import load_policy
from ippc_ospi.search.assembly import assemble
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import build_simulator

SAMPLES, ROUNDS, SEED = 600, 300, 2002


def main() -> None:
    runtime.configure()
    print("| Domain, instance 5 | Policy alone | With search | Gain | Verdict |")
    print("| --- | ---: | ---: | ---: | --- |")
    for domain in sys.argv[1:] or [name for name in CLASSIC if name != LIFE]:
        simulator = build_simulator(load_problem(domain, 5))
        trained = load_policy(cache_path(simulator), simulator)
        online = assemble(
            simulator,
            trained.policy,
            trained.value,
            SearchSettings(samples=SAMPLES),
            np.random.default_rng(1),
            trained.horizon_errors,
        )
        alone = refereed_rewards(simulator, policy_actor(trained.policy), ROUNDS, SEED)
        searched = refereed_rewards(simulator, online.decide_all, ROUNDS, SEED)
        gain = Estimate.of(searched - alone)
        cells = (
            domain.partition("_")[0],
            Estimate.of(alone),
            Estimate.of(searched),
            gain,
            ("level", "above", "below")[gain.sign],
        )
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
