"""A MuJoCo model as a plant."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchioc.data.checks import as_positive
from torchioc.errors import DataError, DivergenceError, check_choice, import_extra
from torchioc.systems.plant import as_signal


class MujocoPlant:
    """x = (q ⊖ q_ref, v, a − a_ref) and u = ctrl − ctrl_ref, for a MuJoCo model's path or XML text.

    q ⊖ q_ref has one entry for each degree of freedom, so a free or ball joint's turn is a rotation vector.
    The activations a appear only for actuators with dynamics. The reference, which should be an equilibrium,
    is the keyframe named `keyframe`, or else the model's initial pose with zero controls. `dt` is a whole
    number of the model's time steps, by default one.

    Inputs are clipped to `input_limits`, a pair of (m,) tensors, from `ctrlrange` and from a motor's force
    limits. `model` and `data` are MuJoCo's own objects.
    """

    def __init__(
        self, xml: str | PathLike[str], dt: float | None = None, keyframe: str | None = None
    ) -> None:
        self._mujoco = mujoco = import_extra("mujoco", "mujoco")
        self.model = model = load_model(mujoco, xml)
        self.data = mujoco.MjData(model)
        self.dt, self._substeps = substeps_in(model, dt, "dt")
        keyframes = [model.key(i).name for i in range(model.nkey)]
        if keyframe is not None:
            check_choice("keyframe", keyframe, keyframes)
        self._keyframe = None if keyframe is None else keyframes.index(keyframe)
        self._go_to_reference()
        self._pose, self._activation = self.data.qpos.copy(), self.data.act.copy()
        self._control = self.data.ctrl.copy()
        limits = control_limits(mujoco, model)
        self.input_limits = tuple(torch.from_numpy(side - self._control) for side in limits.T)

    def reset(self, state: Tensor) -> Tensor:
        nv = self.model.nv
        offset, velocity, activation = np.split(
            as_signal(state, "The state", 2 * nv + self.model.na).numpy(), [nv, 2 * nv]
        )
        self._go_to_reference()
        self._mujoco.mj_integratePos(self.model, self.data.qpos, offset, 1.0)
        self.data.qvel[:] = velocity
        self.data.act[:] += activation
        return self._state()

    def step(self, u: Tensor) -> Tensor:
        self.data.ctrl[:] = self._control + as_signal(u, "The input", len(self._control)).numpy()
        with caught_warnings(self._mujoco):
            self._mujoco.mj_step(self.model, self.data, self._substeps)
        # On a blow-up MuJoCo counts a warning, goes back to the initial pose and carries on.
        troubles = self.data.warning.number
        if troubles.any():
            kinds = ", ".join(self._mujoco.mjtWarning(int(i)).name for i in troubles.nonzero()[0])
            raise DivergenceError(f"The MuJoCo simulation broke down ({kinds}).")
        return self._state()

    def _go_to_reference(self) -> None:
        if self._keyframe is None:
            self._mujoco.mj_resetData(self.model, self.data)
        else:
            self._mujoco.mj_resetDataKeyframe(self.model, self.data, self._keyframe)

    def _state(self) -> Tensor:
        offset = np.empty(self.model.nv)
        self._mujoco.mj_differentiatePos(self.model, offset, 1.0, self._pose, self.data.qpos)
        return torch.from_numpy(np.concatenate([offset, self.data.qvel, self.data.act - self._activation]))


def substeps_in(model: Any, period: float | None, name: str) -> tuple[float, int]:
    """How long an input is held, by default one time step, and how many of those it is."""
    if model.nu == 0:
        raise DataError("The MuJoCo model has no actuators. Add an <actuator> for each input.")
    period = model.opt.timestep if period is None else as_positive(period, name)
    count = round(period / model.opt.timestep)
    if abs(count * model.opt.timestep - period) > 1e-9 * period:
        raise DataError(
            f"{name} is {period}. Give a whole multiple of the model's time step, {model.opt.timestep}."
        )
    return period, count


def control_limits(mujoco: ModuleType, model: Any) -> np.ndarray:
    """(m, 2). A force limit is a limit on the control only for a motor, whose force is gain × control."""
    limits = np.where(model.actuator_ctrllimited[:, None], model.actuator_ctrlrange, [-np.inf, np.inf])
    gains, targets = model.actuator_gainprm[:, 0], model.actuator_trnid[:, 0]
    on_joint = model.actuator_trntype == int(mujoco.mjtTrn.mjTRN_JOINT)
    motors = (
        (model.actuator_dyntype == int(mujoco.mjtDyn.mjDYN_NONE))
        & (model.actuator_gaintype == int(mujoco.mjtGain.mjGAIN_FIXED))
        & (model.actuator_biastype == int(mujoco.mjtBias.mjBIAS_NONE))
        & (gains != 0)
    )
    for i in motors.nonzero()[0]:
        if model.actuator_forcelimited[i]:
            limits[i] = limits[i].clip(*sorted(model.actuator_forcerange[i] / gains[i]))
        joint, gear = targets[i], model.actuator_gear[i, 0]
        # A joint limits the sum of its actuators' forces.
        if on_joint[i] and gear and model.jnt_actfrclimited[joint] and sum(targets[on_joint] == joint) == 1:
            limits[i] = limits[i].clip(*sorted(model.jnt_actfrcrange[joint] / (gains[i] * gear)))
    return limits


def load_model(mujoco: ModuleType, xml: str | PathLike[str]) -> Any:
    is_text = isinstance(xml, str) and xml.lstrip().startswith("<")
    if not is_text and not (isinstance(xml, str | PathLike) and Path(xml).is_file()):
        raise DataError(
            f"There is no MuJoCo model at {xml}. Give the path of an XML file, or the XML itself."
        )
    try:
        with caught_warnings(mujoco):
            return mujoco.MjModel.from_xml_string(xml) if is_text else mujoco.MjModel.from_xml_path(str(xml))
    except ValueError as error:
        raise DataError(f"MuJoCo cannot load the model. Correct its XML: {error}") from error


@contextmanager
def caught_warnings(mujoco: ModuleType) -> Iterator[None]:
    """With no handler set, MuJoCo writes each warning to a file in the working folder."""
    handler = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(handler or (lambda message: None))
    try:
        yield
    finally:
        mujoco.set_mju_user_warning(handler)
