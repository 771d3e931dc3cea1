"""An expert's runs under a system's true cost."""

from typing import Any

import torch

from torchioc.data.trajectories import Trajectories
from torchioc.forward.riccati import lqr
from torchioc.forward.trajectory_optimisation import optimal_trajectories
from torchioc.systems.base import System
from torchioc.systems.checks import as_elapsed, as_starts
from torchioc.systems.linear import LinearSystem
from torchioc.systems.simulation import rollout


def demonstrate(system: System, starts: Any, t: Any) -> Trajectories:
    """The runs that minimise the system's own ∫ Q(x) + uᵀRu dt, sampled at the times `t` (T,).

    `starts` is (runs, n) or (n,). A system with a `policy` method is rolled out under it, a `LinearSystem`
    follows its Riccati solution, and any other goes to `optimal_trajectories`.

    >>> runs = demonstrate(LinearSystem([[0.0]], [[1.0]]), [2.0], [0.0, 1.0])
    >>> round(float(runs.x[-1]), 4)  # 2/e
    0.7358
    """
    if hasattr(system, "policy"):
        return rollout(system, system.policy, starts, t)
    # A subclass may add nonlinear terms, so only the class itself gets the exact solution.
    if type(system) is LinearSystem:
        return _regulated_runs(system, starts, t)
    return optimal_trajectories(system, system.Q, system.R, starts, t)


def _regulated_runs(system: LinearSystem, starts: Any, t: Any) -> Trajectories:
    """By the matrix exponential, whose cost does not grow with stiffness."""
    states = [as_starts(starts, system.n_states)]
    times = as_elapsed(t, states[0].device)
    A, B = system.A.to(times), system.B.to(times)
    K = lqr(A, B, system.Q_matrix, system.R)[0]
    steps, kinds = times.diff().unique(return_inverse=True)
    flows = torch.linalg.matrix_exp(steps[:, None, None] * (A - B @ K))
    for kind in kinds.tolist():
        states.append(states[-1] @ flows[kind].T)
    x = torch.stack(states, 1)
    return Trajectories(times, x, -x @ K.T, system.state_names, system.input_names)
