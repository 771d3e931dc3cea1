"""The expert's log made ready: held inputs found, spikes mended, noise smoothed and saturation marked."""

import torch
from torch import Tensor

from torchioc.data.trajectories import Trajectories
from torchioc.identification.noise import estimate_noise, without_outliers
from torchioc.identification.smoothing import Smoother

Limits = tuple[Tensor, Tensor]


class Expert:
    """In the user's coordinates. `rows` show the policy; `kinks` mark steps that no window may cross."""

    def __init__(self, demos: Trajectories, limits: Limits | None) -> None:
        self.limits, self.notes = limits, list(demos.notes)
        record = demos.with_values(demos.x, demos.u)
        shows_policy = torch.ones_like(record.t, dtype=torch.bool)
        updates = _updates(record)
        if updates is not None:
            record.held, shows_policy = True, updates
            self.notes.append("The inputs change in regular steps, and were taken as held between them.")
        elif record.held:
            shows_policy[[edge - 1 for edge in record.edges[1:]]] = False
        self.noise = estimate_noise(record)
        mended, spikes = without_outliers(record, self.noise)
        if spikes:
            self.notes.append(f"{spikes:,} isolated spikes were replaced by what their neighbours imply.")
        self._smoother = Smoother(mended, self.noise) if self.noise.present else None
        self._smooth = self._smoother(mended) if self._smoother else mended
        self.logged, self.smooth = self._clipped(record), self._clipped(self._smooth)
        self.unsmoothed = [self.logged] * (self._smooth is not record) + [self._clipped(mended)] * (
            mended is not record and self._smooth is not mended
        )
        self.kinks = None
        if limits is not None:
            sides = self._saturation(limits)
            saturated = sides.any(1)
            shows_policy &= ~saturated
            if not record.held:
                self.kinks = torch.cat([(sides[1:] != sides[:-1]).any(1), saturated.new_zeros(1)])
            if saturated.any():
                share = float(saturated.sum()) / len(saturated)
                self.notes.append(
                    f"{share:.1%} of the samples are at an input limit and do not show the policy."
                )
        self.rows = shows_policy.nonzero()[:, 0]

    def replicate(self, seed: int) -> Trajectories:
        """What `smooth` might have been under another draw of the noise."""
        if self._smoother is None:
            return self.smooth
        # The draws differ from log to log, in any units, so that their luck does not repeat.
        rough = (self.logged.x[:24] > self._smooth.x[:24]).sum(1) % 2
        salt = sum(bit << i for i, bit in enumerate(rough.tolist()))
        return self._clipped(self._smoother(self.noise.added_to(self._smooth, seed + 1009 * salt)))

    def _clipped(self, record: Trajectories) -> Trajectories:
        # Rigs often log the input before its limiter.
        return record if self.limits is None else record.with_values(record.x, record.u.clamp(*self.limits))

    def _saturation(self, limits: Limits) -> Tensor:
        u, n = self.smooth.u, self.smooth.n_states
        noise = torch.hypot(self.noise.additive[n:], self.noise.proportional[n:] * u)
        margin = 1e-6 * u.abs().amax(0) + 4 * noise
        return torch.cat([u <= limits[0] + margin, u >= limits[1] - margin], 1)


def _updates(record: Trajectories) -> Tensor | None:
    """The samples at which a controller slower than the logger set a new input, or None if it was as fast."""
    changed = torch.cat([record.u.new_ones(1, dtype=torch.bool), (record.u[1:] != record.u[:-1]).any(1)])
    if changed.sum() > 0.6 * len(changed):
        return None
    changed[record.edges[:-1]] = False
    rows = changed.nonzero()[:, 0]
    gaps = rows.diff()[record.t[rows].diff() > 0]
    if len(gaps) < 8:
        return None
    period = int(gaps.median())
    # A quantised or saturated input repeats too, but for lengths that vary widely.
    regular = (gaps >= max(period - 1, 2)) & (gaps <= period + 1)
    if regular.sum() < 0.7 * len(gaps) or (gaps < max(period - 1, 2)).sum() > 0.02 * len(gaps):
        return None
    return changed
