"""Ground, simplify and run a problem in batches, with pyRDDLGym as the reference."""

from ippc_ospi.simulator.actions.space import ActionSpace, Proposals
from ippc_ospi.simulator.referee import Referee
from ippc_ospi.simulator.simulator import Simulator, Transitions

__all__ = ["ActionSpace", "Proposals", "Referee", "Simulator", "Transitions"]
