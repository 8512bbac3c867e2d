"""Our sessions beside PROST's.

ippc-ospi bench prost-reference --out DIR
python -m benchmarks.rewards.against_prost DIR [--ablation]

The ablation plays the paper's plain search on the policies that those sessions left in the cache.
"""

import sys
from pathlib import Path

import numpy as np

from ippc_ospi import load_problem
from ippc_ospi.agent import runtime
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.refereed import refereed_rewards
from ippc_ospi.experiments.report.formats import to_markdown
from ippc_ospi.experiments.report.gathering import add_reference, gather
from ippc_ospi.experiments.report.scores import ProblemKey
from ippc_ospi.experiments.report.tables import Table
from ippc_ospi.files import shipped
from ippc_ospi.policies.cache import cache_path
from ippc_ospi.policies.files import load_policy
from ippc_ospi.search.assembly import assemble
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import build_simulator

OURS, PROST = "ippc-ospi", "PROST (reference)"
ROUNDS, SEED = 48, 2002


def plain_search_reward(problem: ProblemKey) -> Estimate:
    simulator = build_simulator(load_problem(*problem))
    trained = load_policy(cache_path(simulator), simulator)
    settings, rng = SearchSettings(preset="paper"), np.random.default_rng(1)
    online = assemble(simulator, trained.policy, trained.value, settings, rng)
    return Estimate.of(refereed_rewards(simulator, online.decide_all, ROUNDS, SEED))


def main() -> None:
    runtime.configure()
    results = gather([Path(sys.argv[1])])
    add_reference(results, shipped("rddl") / "reference" / "prost.csv")
    has_ablation, rows = "--ablation" in sys.argv, []
    for problem in results.problems:
        ours, prost = (results.cells[problem][name] for name in (OURS, PROST))
        verdict = ("level", "better", "WORSE")[results.comparison(problem, OURS, PROST) or 0]
        scores = " / ".join(f"{results.score(problem, name):.2f}" for name in (OURS, PROST))
        cells = [ours.policy, ours.gain, ours.reward, prost.reward, scores, verdict]
        cells += [plain_search_reward(problem)] if has_ablation else []
        rows.append([f"{problem[0].partition('_')[0]} {problem[1]}", *map(str, cells)])
    header = ["Instance", "Policy alone", "Audited gain", "ippc-ospi", "PROST", "Scores", "We are"]
    header += ["Paper's search"] if has_ablation else []
    print(to_markdown(Table("", header, rows)))


if __name__ == "__main__":
    main()
