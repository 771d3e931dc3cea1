"""Control-affine systems, rollouts and plants."""

from torchioc.systems.base import System
from torchioc.systems.linear import LinearSystem
from torchioc.systems.paper_examples import NonlinearExample, QuadrotorAttitude
from torchioc.systems.plant import Plant, SimulatedPlant, run_plant
from torchioc.systems.simulation import rollout

__all__ = [
    "LinearSystem",
    "NonlinearExample",
    "Plant",
    "QuadrotorAttitude",
    "SimulatedPlant",
    "System",
    "rollout",
    "run_plant",
]
