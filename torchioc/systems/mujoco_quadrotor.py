"""The paper's MuJoCo study: the attitude of a quadrotor in free flight."""

from importlib.resources import files
from math import asin, atan2, cos, sin

import numpy as np
import torch
from torch import Tensor

from torchioc.systems.linear import LinearSystem
from torchioc.systems.mujoco_plant import MujocoPlant
from torchioc.systems.paper_examples import ATTITUDE_STATES, ATTITUDE_WEIGHTS
from torchioc.systems.plant import as_signal

# In units of acceleration: three poles at −4.
_PROPORTIONAL, _INTEGRAL, _DERIVATIVE = 48.0, 64.0, 12.0


class MujocoQuadrotor:
    """Iω' = 0.1(u − ω) + Iω × ω on the MuJoCo engine, while a PID loop on the thrust holds altitude.

    The vehicle weighs 0.4 kg and has I = (1.74, 1.90, 3.54)·10⁻³ kg m². The state is roll, pitch and yaw
    (z-y-x) and their rates, and the inputs are body-rate commands, clipped to ±1 rad/s. With `body_rates`,
    the last three states are ω, as a gyroscope reads it, which makes g constant. `dt` is a whole number of
    milliseconds. The paper starts at (0.287, 0.268, 0.427, 0, 0, 0).
    """

    def __init__(self, dt: float = 0.001, body_rates: bool = False) -> None:
        xml = files("torchioc.systems").joinpath("rate_servo_quadrotor.xml").read_text(encoding="utf-8")
        self._vehicle = MujocoPlant(xml, dt)
        self.model, self.data, self.dt = self._vehicle.model, self._vehicle.data, self._vehicle.dt
        self.body_rates = body_rates
        self.state_names = list(ATTITUDE_STATES)
        self.input_names = ["roll_command", "pitch_command", "yaw_command"]
        self.input_limits = tuple(side[1:] for side in self._vehicle.input_limits)
        self._sag_integral = 0.0

    def design_model(self) -> LinearSystem:
        """The linearisation about hover, Iω' = 0.1(u − ω), with the paper's true cost."""
        bandwidth = np.diag(self.model.actuator_gainprm[1:, 0] / self.model.body("airframe").inertia)
        zero = np.zeros((3, 3))
        return LinearSystem(
            np.block([[zero, np.eye(3)], [zero, -bandwidth]]),
            np.vstack([zero, bandwidth]),
            ATTITUDE_WEIGHTS,
            state_names=self.state_names,
            input_names=self.input_names,
            start_range=0.3,
        )

    def reset(self, state: Tensor) -> Tensor:
        from scipy.spatial.transform import Rotation

        angles, rates = np.split(as_signal(state, "The state", 6).numpy(), 2)
        pose = np.zeros(12)
        pose[3:6] = Rotation.from_euler("xyz", angles).as_rotvec()
        pose[9:] = rates if self.body_rates else np.linalg.solve(_to_angle_rates(*angles[:2]), rates)
        self._vehicle.reset(torch.from_numpy(pose))
        self._sag_integral = 0.0
        return self._state()

    def step(self, u: Tensor) -> Tensor:
        commands = as_signal(u, "The input", 3).numpy()
        self._vehicle.step(torch.from_numpy(np.append(self._thrust(), commands)))
        return self._state()

    def _thrust(self) -> float:
        sag = self.model.qpos0[2] - self.data.qpos[2]
        self._sag_integral += sag * self.dt
        climb = _PROPORTIONAL * sag + _INTEGRAL * self._sag_integral - _DERIVATIVE * self.data.qvel[2]
        upright = 1 - 2 * (self.data.qpos[4] ** 2 + self.data.qpos[5] ** 2)
        return self.model.body_mass[1] * (climb - self.model.opt.gravity[2]) / max(upright, 0.5)

    def _state(self) -> Tensor:
        w, x, y, z = self.data.qpos[3:].tolist()
        roll = atan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y))
        pitch = asin(max(-1.0, min(1.0, 2 * (w * y - z * x))))
        yaw = atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
        rates = self.data.qvel[3:] if self.body_rates else _to_angle_rates(roll, pitch) @ self.data.qvel[3:]
        return torch.from_numpy(np.append([roll, pitch, yaw], rates))


def _to_angle_rates(roll: float, pitch: float) -> np.ndarray:
    yaw_row = np.array([0.0, sin(roll), cos(roll)]) / cos(pitch)
    return np.array([[1.0, 0.0, 0.0] + sin(pitch) * yaw_row, [0.0, cos(roll), -sin(roll)], yaw_row])
