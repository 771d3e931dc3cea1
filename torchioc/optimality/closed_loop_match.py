"""Matching a receding horizon to a noisy log, by the prediction-error method on the closed loop.

The plant's step and the controller's first input are equations between the true signals. Both are linearised
at the smoothed signals, so that all plans are solved in one batch. The Kalman filter then gives the
likelihood of the log, a Gauss-Newton step of the weights, and the next smoothed signals (Gauss-Helmert).
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchioc.identification.limits import noise_level
from torchioc.identification.receding import RecedingLog
from torchioc.numerics.kalman import Array, KalmanFilter, StateEquations
from torchioc.numerics.linalg import eye, ratio
from torchioc.numerics.tolerances import LOG_RESOLUTION, ROUNDOFF
from torchioc.optimality.input_match import FirstInputs, HorizonCandidate, InputMatch, lasting_share

_PASSES = 12  # about five are usual
_SETTLED = 0.5  # a change of the deviance, whose own standard deviation is over one
_NOISE_ROWS = 1500  # they give each variance to 4 %


def plant_residual(log: RecedingLog) -> float:
    """The share of the logged steps that the model misses. Without any, the states hold no noise."""
    x, before = log.demos.x / log.state_scale, log.rows - 1
    stepped = log.task.motion(log.demos.x[before], log.demos.u[before]) / log.state_scale
    return ratio(stepped - x[log.rows], x[log.rows])


def match_closed_loop(log: RecedingLog, candidate: HorizonCandidate, near: InputMatch) -> InputMatch:
    """From the weights, the smoothed signals and the noise of `near`."""
    plans, rows, n = FirstInputs(log, candidate, log.rows), log.rows, len(log.state_scale)
    c, signals, variances, cone = plans.start(near), near.signals, near.variances, plans.cone
    if variances is None:
        levels = noise_level(log.signals, log.demos.edges).square().clamp(min=LOG_RESOLUTION**2)
        variances = torch.cat([levels, levels[n:].mean().expand(3) / 100])
    optimum, deviance, settled = plans.solve(c, signals), np.inf, False
    for count in range(_PASSES):
        inputs, (by_weights, by_start) = (
            plans.horizon.inputs(optimum),
            plans.horizon.slopes(optimum, cone.to_weights),
        )
        equations = _equations(log, signals, inputs, by_start)
        if count in (0, 1, 3, 6):
            variances = _likeliest(equations, variances, n)
        kalman, before = _filter(equations, variances, n), deviance
        whiten, deviance = partial(_whitened, kalman, rows), -2 * float(kalman.log_densities.sum())
        if (settled := abs(deviance - before) < _SETTLED) or count == _PASSES - 1:
            break
        step = cone.step(c, -whiten(by_weights), c.new_tensor(kalman.innovations).flatten(), LOG_RESOLUTION)
        step = step / (step / cone.metric(c)).abs().max().clamp(min=1)
        moved = equations.residuals.copy()
        moved[rows.cpu(), n:] -= (by_weights @ step).cpu().numpy()
        noise = _filter(replace(equations, residuals=moved), variances, n).smoothed_noise
        c, signals = (c + step) / (c + step).norm(), log.signals - c.new_tensor(noise)
        optimum = plans.solve(c, signals, optimum)
    logged, errors = log.signals[rows, n:], c.new_tensor(kalman.innovations * kalman.deviations)[rows, n:]
    return InputMatch(
        candidate,
        cone,
        c,
        rows,
        signals,
        inputs,
        1 - float(optimum.solved.double().mean()),
        deviance,
        residual=ratio(inputs - logged, logged),
        lack_of_fit=lasting_share(errors, logged, rows),
        # Samples on the edge of a limit can go on changing sides, which moves no weight.
        converged=settled or float((whiten(by_weights) @ step).square().sum()) < len(c),
        whiten=whiten,
        variances=variances,
    )


def _equations(log: RecedingLog, signals: Tensor, inputs: Tensor, by_start: Tensor) -> StateEquations:
    """x_k = step(x_{k−1}, u_{k−1}) and u_k = first input(x_k, u_{k−1}), linearised at `signals`."""
    rows, n, (count, d) = log.rows, len(log.state_scale), signals.shape
    scale = torch.cat([log.state_scale, log.input_scale])
    x, u = (signals[rows - 1] * scale).split([n, d - n], 1)
    now, before = eye(d, signals).repeat(count, 1, 1), signals.new_zeros(count, d, d)
    before[rows, :n] = -torch.cat(log.task.linearised(x, u), 2) * scale / scale[:n, None]
    now[rows, n:, :n], before[rows, n:, n : by_start.shape[2]] = -by_start[..., :n], -by_start[..., n:]
    residuals, present = torch.zeros_like(signals), torch.zeros_like(signals, dtype=torch.bool)
    residuals[rows] = signals[rows] - torch.cat([log.task.motion(x, u) / scale[:n], inputs.nan_to_num()], 1)
    present[rows] = True
    linear = StateEquations(*(part.cpu().numpy() for part in (residuals, present, now, before)))
    return replace(linear, residuals=linear.residuals + linear.effect((log.signals - signals).cpu().numpy()))


def _filter(equations: StateEquations, variances: Tensor | Array, n: int) -> KalmanFilter:
    """`variances`: of each sensor, of a force beside the input, of any other push, and of the action."""
    *sensors, force, push, action = variances.tolist()
    G, d = equations.before[:, :, n:].copy(), len(sensors)
    G[:, n:] = 0
    process = force * G @ G.swapaxes(1, 2) + np.diag([push] * n + [action] * (d - n))
    return KalmanFilter(equations, np.broadcast_to(sensors, equations.residuals.shape), process)


def _likeliest(equations: StateEquations, variances: Tensor, n: int) -> Tensor:
    from scipy.optimize import minimize

    parts = (equations.residuals, equations.present, equations.now, equations.before)
    first = StateEquations(*(part[:_NOISE_ROWS] for part in parts))
    unit = float(variances.max().sqrt())

    def deviance(roots: Array) -> float:
        return -2 * float(_filter(first, (unit * roots) ** 2, n).log_densities.mean())

    # In standard deviations a source can vanish, and can come back, which it could not in logarithms.
    start = (variances.sqrt() / unit).clamp(min=0.01).cpu().numpy()
    bounds = [(max(LOG_RESOLUTION, ROUNDOFF / unit), None)] * len(start)
    found = minimize(deviance, start, method="L-BFGS-B", bounds=bounds, options={"ftol": LOG_RESOLUTION})
    return variances.new_tensor(unit * found.x).square()


def _whitened(kalman: KalmanFilter, rows: Tensor, moves: Tensor) -> Tensor:
    count, d = kalman.innovations.shape
    errors = moves.new_zeros(count, d, moves.shape[2])
    errors[rows] = pad(moves, (0, 0, d - moves.shape[1], 0))
    return moves.new_tensor(kalman.whitened(errors.permute(2, 0, 1).cpu().numpy())).flatten(1).T
