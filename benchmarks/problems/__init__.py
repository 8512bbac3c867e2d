"""The problems that several benchmarks use."""

import csv
from pathlib import Path

from ippc_ospi import Problem, load_problem

FOLDER = Path(__file__).parent
TEXTBOOK, COUPLED, GOALS = FOLDER / "textbook", FOLDER / "coupled", FOLDER / "goals"
MARKS, COUPLED_MARKS, GOAL_MARKS = (
    {row["case"]: row for row in csv.DictReader((own / "marks.csv").read_text().splitlines())}
    for own in (TEXTBOOK, COUPLED, GOALS)
)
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
    """A case is a folder here, or an installed domain and its instance."""
    folders = [own / case for own in (TEXTBOOK, COUPLED, GOALS) if (own / case).is_dir()]
    return load_problem(*(folders or case.split()))
