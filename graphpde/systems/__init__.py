"""Systems of species that react where they are, and move along the graph."""

from graphpde.systems.result import SystemControl
from graphpde.systems.species import Species
from graphpde.systems.state import SystemState
from graphpde.systems.sweeps import SystemSweep, sweep
from graphpde.systems.system import System

__all__ = ["Species", "System", "SystemControl", "SystemState", "SystemSweep", "sweep"]
