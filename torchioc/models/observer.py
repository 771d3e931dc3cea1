"""An expert that acts on an estimate of the state."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchioc.data.arrays import as_finite
from torchioc.data.checks import as_count, as_seed, as_starts, as_vector
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.numerics.linalg import Randomness


@dataclass(frozen=True, eq=False)
class Observer:
    """The estimator x̂ = x̂⁻ + L(y − Cx̂⁻), with x̂⁻ = Fx̂ + Gu from the sample before, and its policy u = −Kx̂.

    States and inputs are measured from `setpoint` and `steady_input`.

    Attributes:
        gain: L, (n, outputs). `predictor_gain` is FL, which `dlqe` and `place` give.
        F, G, C: The plant x⁺ = Fx + Gu, y = Cx at one sample of `period` seconds.
        limits: (2, m), the bounds on the input, in your own coordinates.
        predictor: Whether the input is −Kx̂⁻, so that it does not wait for the newest output.
        delay: Samples from an estimate to the input that answers it.
        compensated: Whether the expert predicts the state across that delay.
        sensor_noise, process_noise: A private observer's standard deviations, (n,), at each sample.
        input_noise: The standard deviation of noise that is added to each input, (m,), if the log shows any.
        signal_noise: The motor noise's standard deviation as a share of each input, (m,), if it is fitted.
        correlograms: A private observer's (2, lags, n, n): the correlation of one state's speed with
            another's that many samples later, in the log and in a simulation.
    """

    gain: Tensor
    K: Tensor
    F: Tensor
    G: Tensor
    C: Tensor
    setpoint: Tensor
    steady_input: Tensor
    limits: Tensor
    period: float
    predictor: bool
    delay: int
    compensated: bool
    sensor_noise: Tensor | None = None
    process_noise: Tensor | None = None
    input_noise: Tensor | None = None
    signal_noise: Tensor | None = None
    correlograms: Tensor | None = None

    @property
    def predictor_gain(self) -> Tensor:
        return self.F @ self.gain

    @property
    def exogenous(self) -> Tensor:
        """(n,), which states no input reaches, such as a target."""
        reached = self.G.any(1)
        for _ in reached:
            reached = reached | self.F[:, reached].any(1)
        return ~reached

    @torch.no_grad()
    def simulate(
        self,
        starts: Any,
        steps: int,
        *,
        replay: Any = None,
        sensor_noise: Any = None,
        process_noise: Any = None,
        seed: int = 0,
    ) -> Trajectories:
        """Runs of the fitted expert on the linear plant: the true states, and the held inputs.

        A private observer knows its start. A rig's estimate starts from the setpoint.

        Args:
            starts: (n,) or (runs, n).
            steps: Of each run.
            replay: Logged states (runs, steps + 1, n). The `exogenous` ones then move as they did there.
            sensor_noise, process_noise: Standard deviations of each output and each state, in place of the
                fitted ones. A rig has none by default.
            seed: Fixes the noise.
        """
        (outputs, n), device, steps = self.C.shape, self.F.device, as_count(steps, "steps")
        x, random = as_starts(starts, n).to(device) - self.setpoint, Randomness(as_seed(seed), device)
        sensed, pushed = (
            random.normal(steps, len(x), size)
            * as_vector(
                next(v for v in (given, getattr(self, name), 0.0) if v is not None), name, size, device
            )
            for given, name, size in (
                (sensor_noise, "sensor_noise", outputs),
                (process_noise, "process_noise", n),
            )
        )
        force, motor = (
            random.normal(steps, len(x), len(self.K)) * (0 if size is None else size)
            for size in (self.input_noise, self.signal_noise)
        )
        if replay is not None:
            logged = as_finite(replay, "replay", device) - self.setpoint
            if logged.shape[-2:] != (steps + 1, n) or logged.numel() != x.numel() * (steps + 1):
                raise DataError(f"replay has shape {tuple(logged.shape)}. Give ({len(x)}, {steps + 1}, {n}).")
            logged = logged.reshape(len(x), -1, n).transpose(0, 1)
            pushed = torch.where(self.exogenous, logged[1:] - logged[:-1] @ self.F.T, pushed)
        prior, states = x * (self.sensor_noise is not None), [x]
        inputs, (low, high) = [0 * motor[0]] * self.delay, self.limits - self.steady_input
        for k in range(steps):
            estimate = prior + ((states[k] - prior) @ self.C.T + sensed[k]) @ self.gain.T
            ahead = prior if self.predictor else estimate
            for pending in inputs[k:] * self.compensated:
                ahead = ahead @ self.F.T + pending @ self.G.T
            inputs.append((-ahead @ self.K.T).clamp(low, high))
            prior = estimate @ self.F.T + inputs[k] @ self.G.T
            states.append(
                states[k] @ self.F.T + (inputs[k] * (1 + motor[k]) + force[k]) @ self.G.T + pushed[k]
            )
        t = self.period * torch.arange(steps + 1, dtype=x.dtype, device=device)
        x, u = torch.stack(states, 1) + self.setpoint, torch.stack(inputs[:steps], 1) + self.steady_input
        return Trajectories(t, x, u)
