"""The generative model of a problem: compiled where possible, and otherwise pyRDDLGym's."""

from ippc_ospi.simulator.actions.space import ActionSpace, Proposals
from ippc_ospi.simulator.compiled import build_simulator
from ippc_ospi.simulator.generative import Simulator, Transitions

__all__ = ["ActionSpace", "Proposals", "Simulator", "Transitions", "build_simulator"]
