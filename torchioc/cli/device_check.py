"""`torchioc --check-device cuda`: every kind of fit on a device and on the CPU, compared and timed."""

import time
import warnings
from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor

import torchioc as ioc
from torchioc.errors import DataError, FitWarning, check_choice
from torchioc.forward import demonstrate, dlqr, lqr
from torchioc.numerics.linalg import Randomness, ratio
from torchioc.result.fit import Fit
from torchioc.systems import ConverseSystem, LinearSystem, NonlinearExample, SimulatedPlant
from torchioc.systems.sampling import zero_order_hold

_PERIOD = 0.02  # seconds: short beside the time constants of the check's plants
# Solvers agree to their tolerances. Training amplifies rounding, and ends within its own scatter.
_SOLVED, _TRAINED = 1e-4, 0.05


def _clock(steps: int) -> Tensor:
    return _PERIOD * torch.arange(steps, dtype=torch.float64)


def _plant(seed: int = 0) -> LinearSystem:
    drawn = LinearSystem.random(3, 2, seed)
    return LinearSystem(drawn.A, drawn.B, Q=[[1, 0, 0], [0, 2, 0], [0, 0, 3]], R=[[0.5, 0], [0, 1.5]])


@cache
def _log(seed: int = 0, noise: float = 0.0) -> ioc.Trajectories:
    runs = demonstrate(_plant(seed), _plant().sample_starts(5), _clock(120))
    return runs.with_values(runs.x + noise * Randomness(0).normal(*runs.x.shape), runs.u)


@cache
def _digital_log(
    delay: int = 0, offset: float = 0.0, steps: int = 120, ends: bool = False
) -> ioc.Trajectories:
    """Under `dlqr`, or with `ends` under the gains of a plan whose last state pays Q once more."""
    plant = _plant()
    (A, B), Q, R = zero_order_hold(plant.A, plant.B, _PERIOD), plant.Q_matrix, plant.R
    P, gains = Q if ends else dlqr(A, B, Q, R)[1], []
    for _ in range(steps):
        gains.append(torch.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
        P = Q + A.T @ P @ (A - B @ gains[-1])
    x, u = [plant.sample_starts(5)], []
    for k, K in enumerate(reversed(gains)):
        u.append(-x[max(k - delay, 0)] @ K.T)
        x.append(x[-1] @ A.T + u[-1] @ B.T)
    return ioc.Trajectories(_clock(steps + 1), torch.stack(x, 1), torch.stack(u, 1) + offset)


@cache
def _converse_log(n: int, m: int, runs: int) -> ioc.Trajectories:
    system = ConverseSystem(n, m)
    return demonstrate(system, system.sample_starts(runs), _clock(100))


def _gain(device: torch.device, n: int, m: int) -> Fit:
    plant = LinearSystem.random(n, m).to(device)
    return ioc.inverse_lqr(plant.A, plant.B, lqr(plant.A, plant.B, plant.Q_matrix, plant.R)[0])


def _nonlinear(device: torch.device) -> Fit:
    system = NonlinearExample().to(device)
    return ioc.fit(demonstrate(system, [2.0, 2.0], _clock(200)), g=system.g)


def _diagonal(demos: ioc.Trajectories, device: torch.device, **arguments: object) -> Fit:
    return ioc.fit(demos, **{"g": _plant(), **arguments}, structure="diagonal", device=device)  # type: ignore[arg-type]


def _unlogged(device: torch.device) -> Fit:
    t, x, _ = zip(*_log(), strict=True)
    return _diagonal(ioc.Trajectories(t[:2], x[:2]), device)


def _stream(device: torch.device) -> Fit:
    tracker = ioc.Tracker(g=_plant().B.to(device), structure="diagonal")
    for t, x, u in _log():
        tracker.update(t, x.to(device), u.to(device), new_run=True)
    return tracker.fit()


def _neural(device: torch.device, n: int, m: int, runs: int, steps: int | None = None) -> Fit:
    method, g = ioc.SGD(steps=steps, progress_bar=False), ConverseSystem(n, m).G
    return ioc.fit(
        _converse_log(n, m, runs), g, value_basis="mlp", cost_basis="mlp", method=method, device=device
    )


_DISCRETE = ioc.Design(period=_PERIOD)
_PLANNED = ioc.Design(period=_PERIOD, horizon="finite", terminal="running")
# By name: the fit on a device, and how far its cost may be from the CPU's.
CHECKS: dict[str, tuple[Callable[[torch.device], Fit], float]] = {
    "linear": (lambda on: ioc.fit(_log(), g=_plant().B, device=on), _SOLVED),
    "noisy": (lambda on: _diagonal(_log(noise=1e-3), on, g=_plant().B), _SOLVED),
    "nonlinear": (_nonlinear, _SOLVED),
    "digital": (lambda on: _diagonal(_digital_log(delay=1, offset=2.0), on, design=_DISCRETE), _SOLVED),
    "learner": (lambda on: _diagonal(_log(), on, g=None, learner=SimulatedPlant(_plant(), _PERIOD)), _SOLVED),
    "plans": (lambda on: _diagonal(_digital_log(steps=30, ends=True), on, design=_PLANNED), _SOLVED),
    "unlogged": (_unlogged, _SOLVED),
    "scenarios": (
        lambda on: ioc.fit([ioc.Scenario(_log(k), g=_plant(k).B) for k in (0, 1)], device=on),
        _SOLVED,
    ),  # type: ignore[arg-type]
    "stream": (_stream, _SOLVED),
    "gain": (lambda on: _gain(on, 36, 10), _TRAINED),
    "paper": (lambda on: _diagonal(_log(), on, method="paper"), _TRAINED),
    "sgd": (lambda on: _diagonal(_log(), on, method=ioc.SGD(steps=30, progress_bar=False)), _TRAINED),
    "neural": (lambda on: _neural(on, 2, 1, 30, steps=40), _TRAINED),
    "large": (lambda on: _neural(on, 24, 8, 512), _TRAINED),
}


def check_device(name: str = "cuda", kinds: Sequence[str] = ()) -> bool:
    """Prints a row for each of `kinds`, by default all. Returns whether every fit agreed with the CPU's."""
    for kind in kinds:
        check_choice("The kind of fit", kind, CHECKS)
    try:
        device = torch.zeros(1, dtype=torch.float64, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise DataError(
            f"The device {name!r} cannot hold float64 data here ({str(error).splitlines()[0]}). Name one "
            "that this build of torch supports, such as cuda or cuda:1."
        ) from error
    print(f"torch {torch.__version__}: {device} beside the CPU with {torch.get_num_threads()} threads")
    print(f"{'fit':<11}{'CPU, s':>8}{'device, s':>11}{'speed-up':>10}{'difference':>12}")
    failed = [kind for kind in kinds or CHECKS if not _agrees(kind, device)]
    print(
        f"These differ from the CPU's: {', '.join(failed)}." if failed else "Every fit agrees with the CPU's."
    )
    return not failed


def _agrees(kind: str, device: torch.device) -> bool:
    work, tolerance = CHECKS[kind]
    ours, on_cpu = _timed(work, torch.device("cpu"))
    try:
        theirs, on_device = _timed(work, device)
    except (RuntimeError, TypeError, DataError) as error:
        print(f"{kind:<11}failed: {str(error).splitlines()[0]}", flush=True)
        return False
    x = ours.evidence.x
    # Networks may settle on different costs with one policy, so only that is compared.
    parts = [
        (fit.policy(x),) if ours.free_directions is None else (fit.Q(x), fit.R) for fit in (ours, theirs)
    ]
    difference = max(ratio(other.cpu() - own, own) for own, other in zip(*parts, strict=True))
    status = "" if theirs.status == ours.status else f"  {theirs.status}, and {ours.status} on the CPU"
    figures = f"{on_cpu:>8.2f}{on_device:>11.2f}{on_cpu / on_device:>10.1f}{difference:>12.0e}"
    print(f"{kind:<11}{figures}{status}", flush=True)
    return difference <= tolerance and not status


def _timed(work: Callable[[torch.device], Fit], device: torch.device) -> tuple[Fit, float]:
    """A short fit is repeated, since its first run pays for imports, the log and the device's start."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the status is compared instead
        for _ in range(2):
            start = time.perf_counter()
            fit = work(device)
            if (seconds := time.perf_counter() - start) > 20:
                break
    return fit, seconds
