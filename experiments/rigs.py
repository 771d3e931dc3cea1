"""Controllers as people build them: real rigs, simulated faults, and logs that have none of them.

python experiments/rigs.py rigs --data FOLDER
python experiments/rigs.py invented --cases 200
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import signal
from scipy.linalg import block_diag, solve_continuous_are, solve_discrete_are

import torchioc as ioc
from torchioc.identification.policy.identify import IdentifiedPolicy, identify_policy

Array = np.ndarray

LIMITS = {"wheel": (-1, 1), "cart_two_gains": (-12, 12)}
NOISES = {
    "clean": {},
    "logged noise": {"logged": 0.002},
    "proportional noise": {"proportional": 0.03},
    "sensor noise": {"sensor": 0.002},
    "disturbance": {"force": 0.3},
    "action noise": {"action": 0.3},
    "all white noises": {"logged": 0.001, "sensor": 0.002, "force": 0.3, "action": 0.1},
    "coloured logged noise": {"logged": 0.002, "colour": 0.9},
    "coloured action noise": {"action": 0.1, "colour": 0.9},
    "gusts": {"force": 0.1, "logged": 0.0005, "colour": 0.97},
}


def sampled(A: Array, B: Array, period: float) -> tuple[Array, Array]:
    return signal.cont2discrete((A, B, np.eye(len(A)), 0 * B), period)[:2]


@dataclass(frozen=True)
class Rig:
    """A linear plant under an LQR with held inputs, which integrates the states `integral`."""

    A: Array
    B: Array
    Q: Array
    R: Array
    period: float = 0.01
    discrete: bool = True
    integral: tuple[int, ...] = ()

    @classmethod
    def cart(cls, **design: object) -> "Rig":
        A = np.array([[0, 1, 0, 0], [0, -0.1, -1.96, 0], [0, 0, 0, 1], [0, 0.2, 23.5, 0]])
        weights = [20.0, 2, 100, 4] + [8] * ("integral" in design)
        return cls(A, np.array([[0.0], [1], [0], [-2]]), np.diag(weights), np.eye(1), **design)

    @classmethod
    def random(cls, n: int, m: int, seed: int, **design: object) -> "Rig":
        rng = np.random.default_rng(seed)
        A, B, R = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(n, m)), rng.uniform(0.5, 2, m)
        Q = np.diag(rng.uniform(1, 10, n + len(design.get("integral", ()))))
        return cls(A, B, Q, np.diag(R * m / R.sum()), **design)

    @property
    def K(self) -> Array:
        C, p = np.eye(len(self.A))[list(self.integral)], len(self.integral)
        A, B = sampled(self.A, self.B, self.period) if self.discrete else (self.A, self.B)
        A, B = block_diag(A, np.eye(p) * self.discrete), np.pad(B, ((0, p), (0, 0)))
        A[len(self.A) :, : len(self.A)] = C * (self.period if self.discrete else 1)
        if not self.discrete:
            return np.linalg.solve(self.R, B.T @ solve_continuous_are(A, B, self.Q, self.R))
        P = solve_discrete_are(A, B, self.Q, self.R)
        return np.linalg.solve(self.R + B.T @ P @ B, B.T @ P @ A)

    def log(
        self,
        *,
        runs: int = 8,
        seconds: float = 5,
        seed: int = 0,
        faster: int = 1,
        delay: int = 0,
        trim: float | Array = 0.0,
        first_z: float = 0.0,
        override: Callable[[float, Array, Array], Array] = lambda t, x, u: u,
        sensor: float = 0.0,
        force: float = 0.0,
        action: float = 0.0,
        logged: float = 0.0,
        proportional: float = 0.0,
        colour: float = 0.0,
    ) -> ioc.Trajectories:
        """The controller sees `sensor` noise, and not `logged` noise. `override` may replace its command."""
        (n, m), step, rng, K = self.B.shape, self.period / faster, np.random.default_rng(seed), self.K
        count, (A, B) = round(seconds / step), sampled(self.A, self.B, step)

        def noise(size: float, width: int) -> Array:
            return size * signal.lfilter([1], [1, -colour], rng.normal(size=(count + 1, runs, width)), axis=0)

        state, z = 0.2 * rng.normal(size=(runs, n)), first_z * rng.normal(size=(runs, len(self.integral)))
        x, shake, push = noise(sensor, n), noise(action, m), noise(force, m)
        u = np.zeros((count + 1 + delay + faster, runs, m))
        for k in range(count + 1):
            x[k] += state
            if k % faster == 0:
                command = override(k * step, x[k], -np.c_[x[k], z] @ K.T)
                u[k + delay : k + delay + faster] = command + shake[k]
                z = z + self.period * x[k][:, list(self.integral)]
            state = state @ A.T + (u[k] + push[k]) @ B.T
        x, u = (
            (v * (1 + proportional * rng.uniform(-1, 1, v.shape)) + noise(logged, v.shape[2])).swapaxes(0, 1)
            for v in (x, u[: count + 1])
        )
        return ioc.Trajectories(step * np.arange(count + 1), x, u[:, :-1] + trim)


def findings(policy: IdentifiedPolicy, demos: ioc.Trajectories) -> list[str]:
    """What was found beyond a plain policy."""
    found = {
        "delay": policy.design.delay,
        "offset": policy.design.offset or any("steps while" in note for note in policy.notes),
        "integrator": policy.design.integral,
        "cut": len(policy.record.t) < len(demos.t),
    }
    return [name for name, value in found.items() if value]


def plain_log(seed: int, noise: dict[str, float]) -> ioc.Trajectories:
    rng = np.random.default_rng(seed)
    n, period = int(rng.integers(1, 7)), float(rng.choice([0.01, 0.02, 0.05]))
    rig = (
        Rig.cart(period=period)
        if seed % 4 == 0
        else Rig.random(n, 1 + (n > 2) * seed % 2, seed, period=period)
    )
    return rig.log(runs=int(rng.choice([1, 4, 8, 20])), seconds=rng.uniform(3, 10), seed=seed, **noise)


def study_invented(cases: int) -> None:
    for name, noise in NOISES.items():
        logs = (plain_log(seed, noise) for seed in range(cases))
        found = [findings(identify_policy(demos, ioc.Design(), None, None), demos) for demos in logs]
        kinds = Counter(kind for kinds in found for kind in kinds)
        print(f"{name:24} {sum(map(bool, found))} of {cases}", dict(kinds) or "")


def fit_rig(path: Path) -> ioc.Fit:
    """With the model, the period, the input limits and a diagonal structure, and nothing cut."""
    rig = np.load(path)
    demos = ioc.Trajectories(rig["t"], rig["x"], rig["u"] - rig.get("feedforward", 0))
    model = {"f": rig["A"], "g": rig["B"]}
    if "period" in rig:
        n, m = rig["B"].shape
        model = {
            "g": signal.StateSpace(rig["Ad"], rig["Bd"], np.eye(n), np.zeros((n, m)), dt=float(rig["period"]))
        }
    return ioc.fit(demos, **model, structure="diagonal", input_limits=LIMITS.get(path.stem))


def study_rigs(folder: Path) -> None:
    for path in sorted(folder.glob("rigs/*.npz")):
        fit, rig = fit_rig(path), np.load(path)
        same = fit.K.shape == rig["K"].shape
        gain = np.linalg.norm(fit.K.numpy() - rig["K"]) / np.linalg.norm(rig["K"]) if same else np.nan
        line = f"{path.stem:18} {fit.status:16} K {gain:.1e}"
        if "Q" in rig and same:
            # Each state's weight is taken over that of the input which answers it most.
            owner = np.abs(rig["K"]).argmax(0)
            ours, theirs = (
                np.diag(Q) / np.diag(R)[owner] for Q, R in ((fit.Q_matrix, fit.R), (rig["Q"], rig["R"]))
            )
            line += (
                f"  weights {np.max(np.abs(ours - theirs) / np.where(theirs > 0, theirs, theirs.max())):.1e}"
            )
        print(line, fit.design, fit.used, sep="\n    ")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=["rigs", "invented"])
    parser.add_argument("--data", type=Path, help="the folder that holds rigs/")
    parser.add_argument("--cases", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ioc.FitWarning)
    if arguments.study == "invented":
        study_invented(arguments.cases)
    elif arguments.data is None:
        parser.error("the study of rigs needs --data")
    else:
        study_rigs(arguments.data)
