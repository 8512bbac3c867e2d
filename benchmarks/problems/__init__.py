"""The problems that several benchmarks use."""

import csv
from pathlib import Path

from ippc_ospi import Problem, load_problem

FOLDER = Path(__file__).parent
FOLDERS = TEXTBOOK, COUPLED, GOALS, UNSEEN = [
    FOLDER / name for name in ("textbook", "coupled", "goals", "unseen")
]
MARKS, COUPLED_MARKS, GOAL_MARKS, UNSEEN_MARKS = (
    {row["case"]: row for row in csv.DictReader((own / "marks.csv").read_text().splitlines())}
    for own in FOLDERS
)
# No change to the planner has followed from these. Take one off the list when one does.
NOT_IN_DEVELOPMENT = {
    *UNSEEN_MARKS, "shared_crew", "ramping", "tanker_route", "ride_matching", "toy_workshop",
    "rm_200_6_1.0_4.0", "rm_200_6_1.6_8.0", "rm_200_8_1.0_4.0", "rm_200_8_1.6_8.0",
}  # fmt: skip
SYSADMIN = "SysAdmin_MDP_ippc2011"
LIFE = "GameOfLife_MDP_ippc2011"
CLASSIC = (  # the 12 MDP domains of IPPC 2011 and 2014
    "AcademicAdvising_MDP_ippc2014",
    "CooperativeRecon_MDP_ippc2011",
    "CrossingTraffic_MDP_ippc2011",
    "Elevators_MDP_ippc2011",
    LIFE,
    "Navigation_MDP_ippc2011",
    "SkillTeaching_MDP_ippc2011",
    SYSADMIN,
    "Tamarisk_MDP_ippc2014",
    "Traffic_CTM_MDP_ippc2011",
    "TriangleTireworld_MDP_ippc2014",
    "Wildfire_MDP_ippc2014",
)


def problem_of(case: str) -> Problem:
    """A case is a folder, here or by its absolute path; or an installed domain and its instance."""
    folders = [own / case for own in FOLDERS if (own / case).is_dir()]
    return load_problem(*(folders[:1] or case.split()))


def labelled(case: str) -> str:
    """With † if its reference value is a specialist's, and ° if it was not used in development."""
    row = (MARKS | COUPLED_MARKS | GOAL_MARKS | UNSEEN_MARKS).get(case, {})
    return case + "†" * (row.get("kind") == "specialist") + "°" * (case in NOT_IN_DEVELOPMENT)
