"""Logging faults that only its owner can mend: a clock in other units, and states that are none."""

from itertools import combinations, combinations_with_replacement
from math import comb

import numpy as np
import torch

from torchioc.data.trajectories import Trajectories
from torchioc.diagnostics.verdict import Verdict
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.loop import unresolved_state
from torchioc.numerics.tolerances import ROUNDOFF, TINY

_SAMPLED = 1000  # over four for each term of a relation
_MOST_TERMS = 220  # a cubic in 9 states, or a quadratic in 19
_THIN = 0.005  # of the states' ranges: thinner than free motion, and about what a good sensor's noise adds
_CURVE_TERMS = 8  # enough for a sine over a whole turn
_EXACT = 1e-4  # what rounding to four digits leaves
_GAP = 10  # between the thickness of the data across a relation and across any other surface
_UNITS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
_FAR = 5  # a factor on the speed that neither a poor model nor hand tuning explains
_LEAST_COUNTED_STEP = 0.05  # a clock in milliseconds steps by more, up to 20 kHz


def find_logging_fault(problem: FeedbackProblem, too_fast: bool = False) -> Verdict | None:
    """The fault that explains why a fit is not `ok`, if the log shows one."""
    # A mode that dies within a step makes its state follow the others in all but the first sample.
    dependent = None if too_fast else _dependent_state(problem.logged)
    return _constant_state(problem.logged) or dependent or _wrong_clock(problem)


def repair_notes(problem: FeedbackProblem) -> list[str]:
    """For a fit that is `ok` despite a fault: f stands in for the clock, and a cost may ignore a state."""
    fault = _dependent_state(problem.logged)
    if fault is None or unresolved_state(problem) is not None:
        fault = None if problem.f is None else _wrong_clock(problem)
    return [f"{fault.reason} {fault.advice}"] if fault else []


def _constant_state(log: Trajectories) -> Verdict | None:
    low, high = log.x.amin(0), log.x.amax(0)
    constant = (high - low <= ROUNDOFF * high.abs()).nonzero().flatten().tolist()
    if not constant:
        return None
    listed = ", ".join(f"{log.state_names[j]} = {float(high[j]):.6g}" for j in constant[:5])
    return Verdict(
        "underdetermined",
        f"A constant state shows nothing of its cost, and in every sample {listed}.",
        "Check the choice of signals and the sensor. Leave a constant out of the states and of g, or add "
        "runs in which it moves.",
    )


def _dependent_state(log: Trajectories) -> Verdict | None:
    # A fast mode shows only where the runs start.
    rows = np.union1d(
        np.linspace(0, len(log.t) - 1, _SAMPLED + 4 * log.n_states).astype(int), log.edges[:-1][:_SAMPLED]
    )
    x = log.x[torch.as_tensor(rows, device=log.x.device)].detach().cpu().numpy()
    if group := _on_unit_sphere(x):
        *others, last = names = [log.state_names[j] for j in group]
        cures = {
            2: f"If they are an angle's cosine and sine, use the angle in their place: atan2 of {last} and "
            f"{others[0]}.",
            4: "If they are a quaternion, read it with quaternion=, which gives three angles.",
        }
        return Verdict(
            "underdetermined",
            f"One state is a function of the others: {' + '.join(f'{name}²' for name in names)} = 1.",
            cures.get(len(group), f"Use {len(others)} angles in their place, and give g for those."),
        )
    # Few runs may keep close to a surface by chance, but not as close as a computed state does.
    many = len(log) > 2 * log.n_states
    starts = x[np.isin(rows, log.edges)]
    if group := _on_surface(x, _THIN if many else _EXACT) or (_on_curve(x, starts) if many else []):
        *others, last = (log.state_names[j] for j in group)
        return Verdict(
            "underdetermined",
            f"One state is a function of the others: in every sample, {last} follows from "
            f"{', '.join(others[:8])}{', …' * (len(others) > 8)}.",
            "If it is computed from them, leave it out of the states and of g. If it is free to move, add "
            "runs to demos that start where it does not follow them.",
        )
    return None


def _on_unit_sphere(x: np.ndarray) -> list[int]:
    """Any two states, or three or four in a row, whose squares vary but add up to 1."""
    squares = x**2
    small = np.flatnonzero(squares.max(axis=0) < 1.2)
    means, spreads = squares.mean(axis=0), squares.std(axis=0)
    rows = [tuple(small[i : i + size]) for size in (3, 4) for i in range(len(small) - size + 1)]
    for group in map(list, [*combinations(small, 2), *rows]):
        if abs(means[group].sum() - 1) < _GAP * _THIN:
            residual = np.sqrt(np.mean((squares[:, group].sum(axis=1) - 1) ** 2))
            if residual < np.sort(spreads[group])[-2] / 3:
                return group
    return []


def _on_curve(x: np.ndarray, starts: np.ndarray) -> list[int]:
    """A state and a smooth function of it, such as its sine, which no polynomial surface fits sharply."""
    z = (x - x.mean(axis=0)) / np.maximum(np.ptp(x, axis=0), TINY)
    # Runs that repeat one another lie on one curve in every pair of states.
    for i in np.flatnonzero(np.ptp(starts, axis=0) > np.ptp(x, axis=0) / 4).tolist():
        basis = np.linalg.qr(np.vander(z[:, i], _CURVE_TERMS)).Q
        follows = np.abs(z - basis @ (basis.T @ z)).max(axis=0) < _THIN
        if 1 < follows.sum() < len(follows):
            return [i, next(j for j in np.flatnonzero(follows).tolist() if j != i)]
    return []


def _on_surface(x: np.ndarray, thickness: float) -> list[int]:
    """The states of a polynomial relation p(x) = 0 that holds while the data fill the rest of the space.

    A few runs are curves, which lie near many surfaces; so no relation stands out, and none is named.
    """
    n, z = x.shape[1], (x - x.mean(axis=0)) / np.maximum(np.ptp(x, axis=0), TINY)
    for degree in (1, 2, 3):
        terms = comb(n + degree, n)
        if (degree > 1 and terms > _MOST_TERMS) or len(z) < 4 * terms:
            break
        distances, shares = _nearest_surfaces(z, degree)
        count = int((distances < _THIN).sum())
        if count:
            stands_out = count <= n - 2 and distances[count] > max(_GAP * distances[count - 1], 4 * _THIN)
            group = np.flatnonzero(shares[0] > _THIN).tolist()
            return group if stands_out and distances[count - 1] < thickness and len(group) > 1 else []
    return []


def _nearest_surfaces(z: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Taubin's fit: the polynomials that make ‖p‖/‖∇p‖ stationary, which is about the distance to p = 0.

    Returns each one's largest distance from a sample, in rising order, and each state's share of its ‖∇p‖².
    """
    n = z.shape[1]
    monomials = [m for d in range(1, degree + 1) for m in combinations_with_replacement(range(n), d)]
    values = np.column_stack([z[:, m].prod(axis=1) for m in monomials])
    values -= values.mean(axis=0)
    blocks = []  # for each state, the terms that hold it and the Gram matrix of their slopes along it
    gram = np.zeros((len(monomials),) * 2)
    for j in range(n):
        own = [i for i, m in enumerate(monomials) if j in m]
        rest = [np.delete(monomials[i], monomials[i].index(j)) for i in own]
        slopes = np.column_stack([(1 + (m == j).sum()) * z[:, m].prod(axis=1) for m in rest])
        blocks.append((own, slopes.T @ slopes / len(z)))
        gram[np.ix_(own, own)] += blocks[-1][1]
    sizes, axes = np.linalg.eigh(gram)
    whitening = axes / np.sqrt(np.maximum(sizes, ROUNDOFF / 100 * sizes[-1]))
    surfaces = whitening @ np.linalg.svd(np.linalg.qr(values @ whitening, mode="r")).Vh.T
    distances = np.abs(values @ surfaces).max(axis=0)
    shares = np.column_stack([(surfaces[own] * (block @ surfaces[own])).sum(axis=0) for own, block in blocks])
    order = np.argsort(distances)
    return distances[order], shares[order]


def _wrong_clock(problem: FeedbackProblem) -> Verdict | None:
    log = problem.logged
    if problem.errors.estimate is not None or log.n_states != len(problem.setpoint):
        return None
    # A span of several steps averages the noise out.
    span = int(np.clip(len(log.t) // len(log) // 100, 1, 10))
    rows = torch.linspace(0, len(log.t) - 1 - span, _SAMPLED).long().clamp(max=len(log.t) - 1 - span).unique()
    edges = torch.tensor(log.edges)
    rows = rows[torch.bucketize(rows, edges, right=True) == torch.bucketize(rows + span, edges, right=True)]
    if len(rows) < 4 * log.n_states:
        return None
    rows = rows.to(log.x.device)
    durations = (log.t[rows + span] - log.t[rows])[:, None]
    x = (log.x[rows] + log.x[rows + span]) / 2 - problem.setpoint
    u = (log.u[rows] + log.u[rows + span]) / 2 - problem.steady_input
    driven = problem.g.apply_to(x, u)
    modelled = driven if problem.f is None else driven + problem.f(x)
    z, velocity, modelled = (
        (values / problem.state_scale).cpu().numpy()
        for values in (x, (log.x[rows + span] - log.x[rows]) / durations, modelled)
    )
    step = float(durations.cpu().median()) / span
    if problem.f is not None:
        status, (fault, tick) = "poor_fit", _against_model(velocity, modelled)
    elif step >= _LEAST_COUNTED_STEP:
        status, (fault, tick) = "not_optimal", _against_optimality(z, velocity, modelled)
    else:
        return None
    if not fault:
        return None
    unit = min(_UNITS, key=lambda name: abs(np.log(tick / _UNITS[name])))
    return Verdict(
        status,
        f"The clock does not seem to be in seconds: it steps by {step:.6g}, and the states move {fault}.",
        f'Read the log with its time_unit, perhaps "{unit}", or convert t to seconds. If the clock counts '
        "samples, pass sample_period. If it is in seconds, check the units of g.",
    )


def _against_model(velocity: np.ndarray, modelled: np.ndarray) -> tuple[str, float]:
    """The fault, and the seconds in a unit of the clock, if the velocity is the model's but for these."""
    tick = np.sum(velocity * modelled) / max(np.sum(modelled**2), TINY)
    alike = tick > 0 and np.linalg.norm(velocity - tick * modelled) < np.linalg.norm(velocity) / 2
    return f"{tick:.2g} times as fast as f and g say" if alike and max(tick, 1 / tick) > _FAR else "", tick


def _against_optimality(z: np.ndarray, velocity: np.ndarray, driven: np.ndarray) -> tuple[str, float]:
    """The fault, and a guess at the seconds in a unit of the clock, if the loop is too slow to be optimal.

    With A the closed loop, AᵀP + PA + Q + KᵀRK = 0 and RK = BᵀP give −2 tr A = tr P⁻¹Q + tr BK ≥ tr BK.
    """
    features = np.column_stack([z, np.ones(len(z))])
    loop, feedback = (np.linalg.lstsq(features, v, rcond=1e-4)[0][:-1] for v in (velocity, driven))
    # The poles' sizes bound −tr A, and do not cancel in a loop that is merely undamped.
    speed, gain = 2 * np.abs(np.linalg.eigvals(loop)).sum(), -np.trace(feedback)
    if not 0 < _FAR * speed < gain:
        return "", 1.0
    return f"at least {gain / speed:.0f} times too slowly for this g and any cost", speed / gain / _FAR
