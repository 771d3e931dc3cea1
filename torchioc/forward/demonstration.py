"""The optimal runs of a known system, for any smooth cost or for its own."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchioc.data.checks import as_elapsed, as_positive, as_starts, as_weight, check_dynamics
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.forward.control_problem import ControlProblem
from torchioc.forward.planning import plan
from torchioc.forward.riccati import regulated_runs, solve_riccati
from torchioc.systems.base import System, check_system
from torchioc.systems.linear import LinearSystem
from torchioc.systems.simulation import rollout


def optimal_trajectories(
    system: System,
    Q: Callable[[Tensor], Tensor],
    R: Any,
    starts: Any,
    t: Any,
    discount: float = 0.0,
    *,
    tolerance: float = 1e-6,
    S: Any = None,
) -> Trajectories:
    """The runs that minimise ∫₀^∞ e^(−ρt)(Q(x) + uᵀRu) dt from each start, sampled at the times `t` (T,).

    `Q` maps float64 states (..., n) to (...,) and is twice differentiable by autograd; it need not be
    convex. `R` is (m, m), `starts` is (runs, n) or (n,), and ρ is `discount`. The work is done on the device
    of `starts`. A rate penalty `S` (m, m) adds u'ᵀSu'. The input then begins at zero, unless each start ends
    with it.

    The method is Newton's on a Radau collocation, from the LQR solution. The mesh is refined and the horizon
    extended until the estimated relative error of x and u is below `tolerance`. Each result is checked to be
    a local minimum; far from the origin another may be cheaper. `DataError` names the starts that did not
    converge.
    """
    check_system(system)
    n, m, states = system.n_states, system.n_inputs, as_starts(starts) if S is not None else None
    if states is None or states.shape[1] != n + m:
        states = pad(as_starts(starts, n), (0, 0 if S is None else m))
    times = as_elapsed(t, states.device)
    R = as_weight(R, "R", system.n_inputs, definite=S is None).to(states)
    discount = as_positive(discount, "discount", zero_allowed=True)
    check_dynamics(system, states[:, :n])
    task = ControlProblem(
        system, torch.ones_like(states[0, :n]), torch.ones_like(R[0]), end="infinite", discount=discount
    )
    if S is not None:  # an ordinary regulator of (x, u), whose input is u'
        task, Q = replace(task.with_rate(), rate=False), partial(_with_effort, Q, R)
        R = as_weight(S, "S", m, definite=True).to(states)
    x, u, solved = plan(task, Q, R, states, times, tolerance=as_positive(tolerance, "tolerance"))
    if not solved.all():
        failed = (~solved).nonzero()[:, 0].tolist()
        listed = ", ".join(map(str, failed[:10])) + (", ..." if len(failed) > 10 else "")
        raise DataError(
            f"The trajectory optimiser did not converge from {len(failed)} of {len(states)} starts (runs "
            f"{listed}). Check that Q is smooth and nowhere negative along the way, start nearer the origin, "
            "ask for fewer oscillations with a shorter t, or raise the tolerance."
        )
    x, u = (x, u) if S is None else x.split([n, m], -1)
    return Trajectories(times, x, u, system.state_names, system.input_names)


def _with_effort(Q: Callable[[Tensor], Tensor], R: Tensor, state: Tensor) -> Tensor:
    x, u = state.tensor_split([-len(R)], -1)
    return Q(x) + (u @ R * u).sum(-1)


def demonstrate(system: System, starts: Any, t: Any, *, tolerance: float = 1e-6) -> Trajectories:
    """The runs that minimise the system's own ∫ Q(x) + uᵀRu dt, sampled at the times `t` (T,).

    `starts` is (runs, n) or (n,). A system with a `policy` method is rolled out under it, a `LinearSystem`
    follows its Riccati solution, and any other goes to `optimal_trajectories`, with `tolerance`.

    >>> runs = demonstrate(LinearSystem([[0.0]], [[1.0]]), [2.0], [0.0, 1.0])
    >>> round(float(runs.x[-1]), 4)  # 2/e
    0.7358
    """
    check_system(system)
    policy = getattr(system, "policy", None)
    if policy is not None:
        return rollout(system, policy, starts, t)
    # A subclass may add nonlinear terms, so only the class itself gets the exact solution.
    if type(system) is LinearSystem:
        states = as_starts(starts, system.n_states)
        times = as_elapsed(t, states.device)
        K = solve_riccati(system.A, system.B, system.Q_matrix, system.R)[0]
        x, u = regulated_runs(system.A, system.B, K, states, times)
        return Trajectories(times, x, u, system.state_names, system.input_names)
    return optimal_trajectories(system, system.Q, system.R, starts, t, tolerance=tolerance)
