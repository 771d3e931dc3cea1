"""A MuJoCo model as a discrete system."""

import copy
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchioc.errors import DataError, import_extra
from torchioc.numerics.tolerances import SOLVER_TOLERANCE
from torchioc.systems.base import DiscreteSystem
from torchioc.systems.differences import Differenced
from torchioc.systems.mujoco_plant import caught_warnings, control_limits, load_model, substeps_in


class MujocoSystem(DiscreteSystem):
    """x = (qpos, qvel) and u = ctrl, held for `period` seconds, for a MuJoCo model, its path or its XML.

    The activations of actuators with dynamics follow in x. `period` is a whole number of the model's time
    steps, by default one. Derivatives are finite differences of MuJoCo's rollouts, on as many threads as
    torch uses. Contacts make a step non-smooth, and plans through them may not converge. Free and ball joints
    are refused.

    MuJoCo clips each control to its range. Pass `Limits(inputs=system.input_limits)` to plan within it.
    """

    def __init__(self, model: str | PathLike[str] | Any, period: float | None = None) -> None:
        mujoco = import_extra("mujoco", "mujoco")
        model = copy.copy(model) if isinstance(model, mujoco.MjModel) else load_model(mujoco, model)
        joints = [model.joint(i).name or f"joint{i}" for i in range(model.njnt)]
        for name, kind in zip(joints, model.jnt_type, strict=True):
            if kind in (int(mujoco.mjtJoint.mjJNT_FREE), int(mujoco.mjtJoint.mjJNT_BALL)):
                raise DataError(
                    f"{name!r} is a {mujoco.mjtJoint(kind).name[6:].lower()} joint, whose quaternion is no "
                    "vector of states. Model it by hinge and slide joints, or step a MujocoPlant, whose "
                    "turns are rotation vectors, in DiscreteSystem.from_numpy."
                )
        period, substeps = substeps_in(model, period, "period")
        states = [*joints, *(f"{name}_rate" for name in joints), *(f"activation{i}" for i in range(model.na))]
        inputs = [model.actuator(i).name or f"u{i + 1}" for i in range(model.nu)]
        inputs = [f"{name}_input" if name in states else name for name in inputs]
        step = Differenced(_Rollouts(model, substeps))
        super().__init__(step, len(states), model.nu, period, state_names=states, input_names=inputs)
        self.input_limits = tuple(torch.from_numpy(side.copy()) for side in control_limits(mujoco, model).T)
        # Controls are clipped here, so that differences at a limit do not straddle the kink.
        clip = int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL)
        clipped = model.actuator_ctrllimited[:, None] & (not model.opt.disableflags & clip)
        self.ranges = np.where(clipped, model.actuator_ctrlrange, [-np.inf, np.inf]).T
        model.opt.disableflags |= clip

    def step(self, x: Tensor, u: Tensor) -> Tensor:
        clipped = u.clamp(*torch.from_numpy(self.ranges).to(u))
        return super().step(x, u.where((u - clipped).abs() < SOLVER_TOLERANCE, clipped))


class _Rollouts:
    def __init__(self, model: Any, substeps: int) -> None:
        self.model, self.substeps = model, substeps

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        import mujoco
        from mujoco.rollout import rollout

        if not len(x):
            return x
        model, n, kind = self.model, x.shape[1], mujoco.mjtState.mjSTATE_FULLPHYSICS
        starts = np.zeros((len(x), mujoco.mj_stateSize(model, kind)))  # the time comes first
        starts[:, 1 : n + 1] = x.detach().cpu().numpy()
        controls = u.detach().cpu().numpy()[:, None].repeat(self.substeps, 1)
        workers = [mujoco.MjData(model) for _ in range(torch.get_num_threads())]
        with caught_warnings(mujoco):
            ends = rollout(model, workers, starts, controls)[0][:, -1]
        # On a blow-up MuJoCo goes back to the initial pose, or stops the clock.
        lost = ~np.isclose(ends[:, 0], self.substeps * model.opt.timestep)
        lost |= ~(abs(np.hstack([starts, controls[:, 0]])) < mujoco.mjMAXVAL).all(1)
        return torch.from_numpy(np.where(lost[:, None], np.nan, ends[:, 1 : n + 1])).to(x)
