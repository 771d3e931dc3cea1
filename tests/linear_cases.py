"""Exact runs of linear loops, and SciPy's Riccati solution to judge a recovered cost by."""

import numpy as np
from scipy.linalg import expm, solve_continuous_are

import torchioc as ioc

A = np.array([[0.0, 1.0], [0.0, 0.0]])
B = np.array([[0.0], [1.0]])
K = np.array([[1.0, np.sqrt(3)]])
STARTS = [[1.0, 0.0], [0.0, 1.0], [-1.0, 2.0], [2.0, 2.0]]


def runs(K=K, starts=STARTS, step=0.01, steps=500, A=A, B=B):
    K = np.atleast_2d(K)
    transition, states = expm((A - B @ K) * step), [np.array(starts, float)]
    for _ in range(steps):
        states.append(states[-1] @ transition.T)
    x = np.stack(states, 1)
    return step * np.arange(steps + 1), x, -x @ K.T


def demos(*arguments, **keywords):
    return ioc.Trajectories(*runs(*arguments, **keywords))


def riccati_gain(A, B, Q, R):
    Q, R = np.asarray(Q), np.asarray(R)
    return np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))


def gain_error(fit, A=A, B=B, K=K):
    return np.linalg.norm(riccati_gain(A, B, fit.Q_matrix.numpy(), fit.R.numpy()) - K) / np.linalg.norm(K)


def random_plant(n, m, seed):
    """A, B, the optimal gain for a full Q and R, and runs under it."""
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, m))
    Q, R = (
        root @ root.T / len(root) + 0.3 * np.eye(len(root))
        for root in map(rng.standard_normal, [(n, n), (m, m)])
    )
    K = riccati_gain(A, B, Q, R)
    step = 0.1 / np.abs(np.linalg.eigvals(A - B @ K)).max()
    return A, B, K, runs(K, rng.normal(size=(2 * n, n)), step, 200, A, B)
