"""Instances of any size for two domains of IPPC 2014."""

import itertools

import numpy as np

from ippc_ospi.problem import Problem, Source, load_problem, read_problem


def triangle(side: int) -> Problem:
    """Of triangle_tireworld, with an odd side. Its one safe route has 2 * (side - 1) moves."""
    cells = [(i, j) for i in range(1, side + 1) for j in range(1, side + 2 - i)]
    roads = [((i, j), (i, j + 1)) for i, j in cells if i % 2]
    for i, j in ((i, j) for i, j in cells if i % 2 or j % 2):
        roads += [((i, j), (i + 1, j)), ((i + 1, j), (i, j + 1))]
    inside = set(cells)
    facts = [f"road({_place(*a)}, {_place(*b)})" for a, b in roads if {a, b} <= inside]
    spares = [(i, j) for i, j in cells if i > 1 and (i % 2 == 0 or j == 1 or i + j == side + 1)]
    start = ["vehicle-at(la1a1)", "not-flattire", *(f"spare-in({_place(*c)})" for c in spares)]
    objects = f"location : {{ {', '.join(itertools.starmap(_place, cells))} }}"
    facts += [f"goal-location({_place(1, side)})", "FLAT-PROB = 0.3"]
    return _problem("TriangleTireworld_MDP_ippc2014", objects, facts, start, horizon=6 * side)


def programme(courses: int, seed: int) -> Problem:
    """Of academic_advising. A tenth of the courses are required, and most have prerequisites."""
    rng, names = np.random.default_rng(seed), [f"c{number}" for number in range(courses)]
    facts = [
        f"PREREQ({names[earlier]}, {names[later]})"
        for later in range(courses // 10, courses)
        for earlier in rng.choice(later, rng.integers(1, 4), replace=False)
    ]
    facts += [f"PROGRAM_REQUIREMENT({name})" for name in rng.choice(names, courses // 10, False)]
    objects = f"course : {{ {', '.join(names)} }}"
    return _problem("AcademicAdvising_MDP_ippc2014", objects, facts, [], horizon=courses)


def _place(row: int, column: int) -> str:
    return f"la{row}a{column}"


def _problem(name: str, objects: str, facts: list[str], start: list[str], horizon: int) -> Problem:
    installed = load_problem(name, 1)
    domain = installed.domain_name
    initial = f"init-state {{ {'; '.join(start)}; }};" if start else ""
    text = f"""
        non-fluents facts {{
            domain = {domain}; objects {{ {objects}; }}; non-fluents {{ {"; ".join(facts)}; }};
        }}
        instance generated {{
            domain = {domain}; non-fluents = facts; {initial}
            max-nondef-actions = 1; horizon = {horizon}; discount = 1.0;
        }}"""
    return read_problem([installed.sources[0], Source("generated", text)])
