"""An expert's runs under a system's true cost."""

from typing import Any

from torchioc.data.checks import as_elapsed, as_starts
from torchioc.data.trajectories import Trajectories
from torchioc.forward.riccati import regulated_runs, solve_riccati
from torchioc.forward.trajectory_optimisation import optimal_trajectories
from torchioc.systems.base import System, check_system
from torchioc.systems.linear import LinearSystem
from torchioc.systems.simulation import rollout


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
