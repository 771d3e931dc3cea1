"""Running a black-box plant under a stabilising policy plus a small random signal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchioc.data.checks import as_count, as_positive, as_starts, as_vector
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError, DivergenceError
from torchioc.identification.learner.cloning import ClonedPolicy
from torchioc.numerics.linalg import Randomness, least_squares, positive
from torchioc.request import Request
from torchioc.systems.plant import CPU, Plant, as_signal, run_plant

_GENTLE = 0.03  # small starts and the probing signal, as a share of the expert's range
_BOLDEST = 0.5  # the same on the noisiest plant, still well inside that range
_CLEARANCE = 100  # how far the probing should stand above a plant's noise
_PILOT_STEPS = (2, 8, 32)  # ever longer runs, until the motion stands out from the noise
_HOLDS = (1, 4, 16)  # the probing signal is a sum of random signs, each kept for so many steps
_STEP_BUDGET = 6000  # of all runs together, by default, since a plant's steps may be slow or dear
_ESCAPE = 20  # times the expert's range


@dataclass(frozen=True)
class Probing:
    """How `fit` runs a plant to learn g. `learner=plant` means `Probing(plant)`.

    Args:
        plant: Anything with `dt`, `reset(state)` and `step(u)`.
        amplitude: A cap on the signal added to the policy's input; one number, or one for each input.
            The signal is 3 % of the expert's largest input, and more on a noisy plant.
        policy: A stabilising policy, (..., n) -> (..., m), in the plant's own coordinates. By default a
            clone of the expert's, repaired where a few short runs show that it would not stabilise.
        runs: The number of runs. By default it grows with the number of states, from 32.
        duration: The seconds in each run. By default all runs together take about 6,000 steps.
        starts: The states to start from, (count, n), used in turn. By default some that the expert visited,
            and small ones in every direction.
    """

    plant: Plant
    amplitude: Any = None
    policy: Callable[[Tensor], Tensor] | None = None
    runs: int | None = None
    duration: float | None = None
    starts: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.plant, Plant):
            raise DataError(
                f"The learner, a {type(self.plant).__name__}, is neither Trajectories nor a plant with dt, "
                "reset(state) and step(u). Wrap a System in SimulatedPlant, an environment in GymnasiumPlant."
            )
        as_positive(self.plant.dt, "The plant's dt")
        if self.policy is not None and not callable(self.policy):
            raise DataError(
                "policy is not callable. Pass a function from states (..., n) to inputs (..., m)."
            )
        if self.runs is not None:
            as_count(self.runs, "runs")
        if self.duration is not None:
            as_positive(self.duration, "duration")


class _ProbedPlant:
    """The plant in normalised units: measured from the setpoint, in shares of the expert's range."""

    def __init__(
        self,
        probing: Probing,
        demos: Trajectories,
        setpoint: Tensor,
        steady_input: Tensor,
        limits: tuple[Tensor, Tensor] | None,
        seed: int,
    ) -> None:
        self.probing, self.random = probing, Randomness(seed, CPU)
        self.setpoint, self.steady_input, m = setpoint.to(CPU), steady_input.to(CPU), demos.n_inputs
        x, u = demos.x.to(CPU) - self.setpoint, demos.u.to(CPU) - self.steady_input
        self.state_scale, self.input_scale = positive(x.abs().amax(0)), positive(u.abs().amax(0))
        self.visited = x / self.state_scale
        self.low, self.high = u.new_full((m,), -torch.inf), u.new_full((m,), torch.inf)
        for sides in (limits, getattr(probing.plant, "input_limits", None)):
            if sides is not None:
                low, high = (as_signal(side, "input_limits") for side in sides)
                if {len(low), len(high)} - {1, m}:
                    raise DataError(f"The plant has {len(low)} inputs and the expert {m}. Make them agree.")
                self.low, self.high = self.low.maximum(low), self.high.minimum(high)
        self.cap = u.new_full((m,), torch.inf)
        if probing.amplitude is not None:
            self.cap = as_vector(probing.amplitude, "amplitude", m, CPU)
        if self.cap.min() <= 0:
            raise DataError(f"amplitude is {probing.amplitude!r}. Give a positive number: g needs probing.")
        free = ((demos.u.to(CPU) > self.low) & (demos.u.to(CPU) < self.high)).all(1)
        free |= free.sum() < 2 * demos.n_states
        self.clone = ClonedPolicy(self.visited[free], u[free] / self.input_scale)
        self.given = None if probing.starts is None else as_starts(probing.starts, demos.n_states).to(CPU)

    def feedback(self, x: Tensor) -> Tensor:
        if self.probing.policy is None:
            return self.steady_input + self.input_scale * self.clone((x - self.setpoint) / self.state_scale)
        return as_signal(self.probing.policy(x), "The first policy's input", len(self.input_scale))

    def starts(self, runs: int, size: float, far: int) -> Tensor:
        """Pairs of opposite small states, then `far` states near the expert's."""
        if self.given is not None:
            return self.given[torch.arange(runs, device=CPU) % len(self.given)]
        n, sizes = len(self.setpoint), self.visited.norm(dim=1)
        small = size * _mirrored(2 * self.random.uniform(runs, n) - 1)[: runs - far]
        # Drawing in proportion to size keeps the long tail of a decay from taking every start.
        shares = (torch.arange(far, dtype=sizes.dtype, device=CPU) + 0.1) / max(far, 1)
        seen = self.visited[torch.searchsorted(sizes.cumsum(0), shares * sizes.sum())]
        near = seen + size * (2 * self.random.uniform(far, n) - 1)
        return self.setpoint + self.state_scale * torch.cat([small, near])

    def run(self, starts: Tensor, steps: int, size: float) -> Trajectories:
        signs = (self.random.normal(len(starts), steps, len(self.cap)).sign() for _ in _HOLDS)
        ticks = torch.arange(steps, device=CPU)
        signal = torch.stack([draw[:, ticks // hold] for draw, hold in zip(signs, _HOLDS, strict=True)])
        signal = _mirrored(signal.mean(0)) * self.cap.minimum(size * self.input_scale)
        reach = _ESCAPE * float(self.state_scale.max().maximum((starts - self.setpoint).abs().max()))

        def controller(x: Tensor, k: int, run: int) -> Tensor:
            if (x - self.setpoint).abs().max() > reach:
                raise DivergenceError(f"The state left the expert's range {_ESCAPE} times over.")
            return (self.feedback(x) + signal[run, k]).clamp(self.low, self.high)

        try:
            return run_plant(self.probing.plant, controller, starts, steps)
        except DivergenceError as error:
            whose = "a clone of the expert's policy" if self.probing.policy is None else "the policy given"
            raise DivergenceError(
                f"The plant diverged under {whose}. {error} Set these with Probing(plant, policy=..., "
                "amplitude=..., starts=...)."
            ) from error

    def pilot(self) -> float:
        """Check the clone on runs too short to escape, and return the probing size that the noise needs."""
        n, m = len(self.state_scale), len(self.input_scale)
        size, records = _GENTLE, []
        for steps in _PILOT_STEPS:
            records.append(self.run(self.starts(2 * (n + m + 2), size, 0), steps, size))
            runs = [run for record in records for run in record]
            x = [(run.x - self.setpoint) / self.state_scale for run in runs]
            u = torch.cat([(run.u[:-1] - self.steady_input) / self.input_scale for run in runs])
            before, after = torch.cat([run[:-1] for run in x]), torch.cat([run[1:] for run in x])
            rows = torch.cat([before, u, torch.ones_like(u[:, :1])], 1)
            model = least_squares(rows, after)
            residual = after - rows @ model
            noise = float(residual.square().mean(0).max().sqrt())
            size = min(max(_CLEARANCE * noise, _GENTLE), _BOLDEST)
            if residual.norm() < 0.1 * (after - before).norm() or steps == _PILOT_STEPS[-1]:
                break
        self.clone.stabilise(model[:n].T, model[n:-1].T)
        return size


def _mirrored(draws: Tensor) -> Tensor:
    """Each odd row becomes minus the row before, so that odd-order errors cancel between two runs."""
    return torch.stack([draws, -draws], 1).flatten(0, 1)[: len(draws)]


@torch.no_grad()
def record_learner(
    probing: Probing,
    demos: Trajectories,
    setpoint: Tensor,
    steady_input: Tensor,
    limits: tuple[Tensor, Tensor] | None,
    seed: int,
) -> Trajectories:
    """Excited runs of the plant. `demos`, `limits` and the result are in the user's coordinates."""
    rig = _ProbedPlant(probing, demos, setpoint, steady_input, limits, seed)
    size, n = rig.pilot(), demos.n_states
    runs = probing.runs or min(max(n * (n + 1), 32), 400)
    if probing.duration is None:
        steps = max(min(_STEP_BUDGET // runs, round(float(demos.t.max()) / probing.plant.dt)), 32)
    else:
        steps = max(round(probing.duration / probing.plant.dt), 1)
    record = rig.run(rig.starts(runs, size, runs - 2 * (runs // 3)), steps, size)
    names, device = (demos.state_names, demos.input_names), demos.x.device
    return record.with_values(record.x.to(device), record.u.to(device), names=names)


def learner_log(
    request: Request, expert: Trajectories, setpoint: Tensor, steady_input: Tensor
) -> Trajectories:
    """The request's learner as a log with the inputs as they acted. A plant is probed about the `expert`."""
    log, limits = request.learner, request.limits
    if not isinstance(log, Trajectories):
        if request.observed is not None or not expert.n_inputs:
            raise DataError(
                "A plant is probed about the expert's states and inputs, and this log lacks some of them. "
                "Record an excited run yourself, and pass those Trajectories as learner."
            )
        probing = log if isinstance(log, Probing) else Probing(log)
        log = record_learner(probing, expert, setpoint, steady_input, limits, request.seed)
    if (log.n_states, log.n_inputs) != (request.n_states, request.n_inputs):
        raise DataError(
            f"The learner has {log.n_states} states and {log.n_inputs} inputs, but the expert has "
            f"{request.n_states} and {request.n_inputs}. Log the same signals, in the same order."
        )
    x, u = log.x.to(setpoint.device), log.u.to(setpoint.device)
    return log.with_values(x, u if limits is None else u.clamp(*limits))
