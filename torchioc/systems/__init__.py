"""Control-affine systems, rollouts and plants."""

from torchioc.systems.base import DiscreteSystem, System
from torchioc.systems.converse import ConverseSystem
from torchioc.systems.gymnasium_plant import GymnasiumPlant
from torchioc.systems.linear import LinearSystem
from torchioc.systems.mujoco_plant import MujocoPlant
from torchioc.systems.mujoco_quadrotor import MujocoQuadrotor
from torchioc.systems.mujoco_system import MujocoSystem
from torchioc.systems.paper_examples import NonlinearExample, QuadrotorAttitude
from torchioc.systems.pendulums import CartPole, Pendulum
from torchioc.systems.plant import Plant, SimulatedPlant, run_plant
from torchioc.systems.quadrotor import Quadrotor
from torchioc.systems.simulation import rollout

__all__ = [
    "CartPole",
    "ConverseSystem",
    "DiscreteSystem",
    "GymnasiumPlant",
    "LinearSystem",
    "MujocoPlant",
    "MujocoQuadrotor",
    "MujocoSystem",
    "NonlinearExample",
    "Pendulum",
    "Plant",
    "Quadrotor",
    "QuadrotorAttitude",
    "SimulatedPlant",
    "System",
    "rollout",
    "run_plant",
]
