"""The 12 MDP domains of IPPC 2011 and 2014."""

LIFE = "GameOfLife_MDP_ippc2011"
CLASSIC = (
    "AcademicAdvising_MDP_ippc2014",
    "CooperativeRecon_MDP_ippc2011",
    "CrossingTraffic_MDP_ippc2011",
    "Elevators_MDP_ippc2011",
    LIFE,
    "Navigation_MDP_ippc2011",
    "SkillTeaching_MDP_ippc2011",
    "SysAdmin_MDP_ippc2011",
    "Tamarisk_MDP_ippc2014",
    "Traffic_CTM_MDP_ippc2011",
    "TriangleTireworld_MDP_ippc2014",
    "Wildfire_MDP_ippc2014",
)
