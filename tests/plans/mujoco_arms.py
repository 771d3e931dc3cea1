"""Arms of any number of links in MuJoCo, and their optimal plans by SciPy."""

import numpy as np
import pytest
from scipy.optimize import least_squares

mujoco = pytest.importorskip("mujoco")

PERIOD = 0.02


def arm_xml(links):
    """It hangs under gravity, and its joints turn about y and x by turns."""
    bodies = "".join(
        f'<body pos="0 0 {-0.25 * (i > 0)}"><joint name="j{i}" axis="{i % 2} {1 - i % 2} 0" damping="0.2" '
        'armature="0.05"/><geom type="capsule" fromto="0 0 0 0 0 -0.25" size="0.02"/>'
        for i in range(links)
    )
    motors = "".join(f'<motor joint="j{i}"/>' for i in range(links))
    return (
        '<mujoco><option timestep="0.01"><flag contact="disable"/></option>'
        f"<worldbody>{bodies}{'</body>' * links}</worldbody><actuator>{motors}</actuator></mujoco>"
    )


def numpy_step(xml):
    model = mujoco.MjModel.from_xml_string(xml)
    data = mujoco.MjData(model)

    def step(x, u):
        data.qpos[:], data.qvel[:], data.ctrl[:] = x[: model.nq], x[model.nq :], u
        mujoco.mj_step(model, data, 2)
        return np.concatenate([data.qpos, data.qvel])

    return step


def scipy_plans(step, starts, q, r, steps, tolerance=1e-14):
    """x and u that minimise Σ q·x² + r·u², where the last state pays too. By single shooting."""
    n, m = len(q), len(r)

    def rollout(start, u):
        x = [start]
        for held in u.reshape(steps, m):
            x.append(step(x[-1], held))
        return np.array(x)

    def residuals(u, start):
        return np.concatenate([(rollout(start, u)[1:] * q**0.5).ravel(), u * np.tile(r**0.5, steps)])

    def jacobian(u, start):
        rows, slope = [], np.zeros((n, steps * m))
        for k, z in enumerate(np.hstack([rollout(start, u)[:-1], u.reshape(steps, m)])):
            ahead, behind = (
                np.array([step(y[:n], y[n:]) for y in z + h * np.eye(n + m)]) for h in (1e-6, -1e-6)
            )
            local = (ahead - behind).T / 2e-6
            slope = local[:, :n] @ slope
            slope[:, k * m : (k + 1) * m] = local[:, n:]
            rows.append(q[:, None] ** 0.5 * slope)
        return np.vstack([*rows, np.diag(np.tile(r**0.5, steps))])

    found = [
        least_squares(residuals, np.zeros(steps * m), jacobian, method="lm", ftol=tolerance, args=(start,)).x
        for start in starts
    ]
    return np.array(list(map(rollout, starts, found))), np.reshape(found, (len(starts), steps, m))


def arm_plans(links, runs=4, steps=40, seed=0, tolerance=1e-14):
    """t, x and u, and the diagonals of Q and R."""
    random = np.random.default_rng(seed)
    q = np.concatenate([random.uniform(5, 20, links), random.uniform(0.1, 0.5, links)])
    r, starts = (
        random.uniform(0.05, 0.2, links),
        np.pad(random.uniform(-0.6, 0.6, (runs, links)), ((0, 0), (0, links))),
    )
    x, u = scipy_plans(numpy_step(arm_xml(links)), starts, q, r, steps, tolerance)
    return PERIOD * np.arange(steps + 1), x, u, q, r
