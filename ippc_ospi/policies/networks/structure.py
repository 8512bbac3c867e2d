"""The graph of a problem's objects, read from its CPFs.

A site is a tuple of objects that has state fluents, such as a cell or a computer. Site a
listens to site b if a CPF at a reads a fluent at b.
"""

from dataclasses import dataclass

import numpy as np

from ippc_ospi.policies.networks.features import Features
from ippc_ospi.simulator import Simulator

MAX_SITES = 160  # beyond this, mixing the sites costs more than a flat network


@dataclass(frozen=True)
class Structure:
    """The site of each input and output, and which sites each one depends on."""

    feature_sites: np.ndarray  # (state features,) the site of each; -1 if it has no objects
    feature_kinds: np.ndarray  # (state features,) equal for the groundings of one fluent
    listens: np.ndarray  # (sites, sites) 0 or 1
    score_sites: np.ndarray  # (scores, sites) the sites that each atom or numeric fluent affects
    score_kinds: np.ndarray  # (scores,)


def find_structure(simulator: Simulator, features: Features) -> Structure | None:
    """None if the problem has no use for shared weights."""
    states, coding = simulator.problem.states, simulator.coding
    sites: dict[tuple[str, ...], int] = {}
    site_of = np.array([sites.setdefault(o, len(sites)) if o else -1 for _, o in states.groundings])
    visible = simulator.visible
    site_of_visible = np.array([sites.get(objects, -1) for _, objects in visible.groundings])
    dynamics, graph = simulator.ground.dynamics, simulator.ground.graph
    if dynamics is None or not 4 <= len(sites) <= MAX_SITES or len(coding.atoms) > 20 * MAX_SITES:
        return None

    listens = np.zeros((len(sites), len(sites)), np.float32)
    affects = np.zeros((len(coding.layout_rows), len(sites)), np.float32)
    for site in range(len(sites)):
        for node in graph.cone(dynamics.successor[row] for row in np.flatnonzero(site_of == site)):
            operation, _, row, *_ = graph[node]
            if operation == "state" and site_of[row] not in (-1, site):
                listens[site, site_of[row]] = 1
            elif operation == "action":
                affects[coding.batch_row[row], site] = 1
    for index, row in enumerate(coding.layout_rows):
        if (own := sites.get(coding.layout.groundings[row][1])) is not None:
            affects[index] = np.arange(len(sites)) == own

    score_values = np.append(coding.atom_values, np.zeros(len(coding.numeric_rows)))
    read = [visible.fluent_at(row).start for row in features.rows]
    scored = [coding.layout.fluent_at(row).start for row in coding.layout_rows[coding.score_rows]]
    siteless = np.full(len(features.trends), -1)
    return Structure(
        feature_sites=np.append(site_of_visible[features.rows], siteless),
        feature_kinds=np.append(_kinds(read, features.values, features.leads), siteless),
        listens=listens,
        score_sites=affects[coding.score_rows],
        score_kinds=_kinds(scored, score_values),
    )


def _kinds(fluents: list[int], *details: np.ndarray) -> np.ndarray:
    return np.unique(np.column_stack([fluents, *details]), axis=0, return_inverse=True)[1].ravel()
