"""The generative model of a problem: compiled where possible, and otherwise pyRDDLGym's."""

from ippc_ospi.simulator.actions.space import ActionSpace, Proposals
from ippc_ospi.simulator.compiled import build_simulator
from ippc_ospi.simulator.generative import Simulator, Transitions
from ippc_ospi.simulator.referees import Referee

__all__ = ["ActionSpace", "Proposals", "Referee", "Simulator", "Transitions", "build_simulator"]
