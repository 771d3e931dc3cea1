"""Repairs of a log: episodes joined end to end, and angles that wrap or lie turns apart."""

from bisect import bisect_right
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchioc.data.resets import without_resets
from torchioc.data.trajectories import Trajectories
from torchioc.identification.jumps import find_jumps, has_wraps
from torchioc.identification.policy.regression import partial_out
from torchioc.identification.policy.samples import MOST_ROWS, evenly
from torchioc.numerics.tolerances import TINY

_TURNS = {360.0: "360", 2 * np.pi: "2π"}  # the larger first: it is nearly a multiple of the other
_NEAR = 0.05  # of a turn: what noise adds to an angle's range, and how near its goal a run ends
_MOST_LISTED = 4  # so that a note stays one readable sentence


def repair_log(demos: Trajectories, setpoint: Tensor | None) -> Trajectories:
    """`demos` itself if nothing is wrong; or else its samples mended, with notes that say how."""
    if len(demos.t) < 3:
        return demos
    demos = without_resets(demos, is_regulator=True)
    t, logged, u = (values.detach().cpu().numpy() for values in (demos.t, demos.x, demos.u))
    edges, notes = np.array(demos.edges), []
    spans = (demos.x.amax(0) - demos.x.amin(0)).detach().cpu().numpy()
    wrapped = {
        j: turn
        for j, span in enumerate(spans)
        for turn in _TURNS
        if 0.75 < span / turn < 1 + _NEAR and has_wraps(logged[:, j], edges, turn)
    }
    x = logged.copy() if wrapped else logged
    for j, turn in wrapped.items():
        x[:, j] = np.unwrap(x[:, j], period=turn)
    if len(joins := find_jumps(t, x, u, edges, spans)):
        edges = np.union1d(edges, joins)
        notes.append(
            f"The states jump at {listed_times(demos, joins)}, as where episodes are joined end to end, so "
            "the log was split there. To split it yourself, pass separate runs, or use run_id= or run_end=."
        )
    for j, name in enumerate(demos.state_names):
        goal = None if setpoint is None else float(setpoint[j])
        for turn in [wrapped[j]] if j in wrapped else _TURNS:
            angle = (_unwrapped if j in wrapped else _on_one_branch)(x, u, j, edges, turn, goal)
            if angle is None:
                continue
            x = x.copy() if x is logged else x
            x[:, j] = angle
            edges = _with_cuts(edges, np.flatnonzero(np.abs(np.diff(angle)) > turn / 2) + 1)
            fault = "wraps" if j in wrapped else "ends whole turns from its goal"
            notes.append(
                f"{name} {fault}, so it was taken for an angle with a turn of {_TURNS[turn]}, and its "
                "whole turns were taken off, as unwrap= does."
            )
            break
    if not notes:
        return demos
    return demos.mended(torch.as_tensor(x, device=demos.x.device), edges.tolist(), notes)


def in_logged_runs(
    segments: Iterable[tuple[int, float, float]], mended: Trajectories, logged: Trajectories
) -> list[tuple[int, float, float]]:
    """Segments (run, start, stop) of `mended`, by the runs and the clock of the log that it came from."""
    placed = ((*_place(logged, mended.edges[run]), start, stop) for run, start, stop in segments)
    return [(run, began + start, began + stop) for run, began, start, stop in placed]


def _place(demos: Trajectories, sample: int) -> tuple[int, float]:
    return bisect_right(demos.edges, sample) - 1, float(demos.t[sample])


def listed(items: Iterable[str]) -> str:
    """The first few, and how many more there are."""
    items = list(items)
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def listed_times(demos: Trajectories, samples: np.ndarray) -> str:
    places = (_place(demos, sample) for sample in samples.tolist())
    return listed(f"{time:.6g} s" + f" of run {run}" * (len(demos) > 1) for run, time in places)


def _with_cuts(edges: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """`edges` and those of `cuts` that leave each run two samples."""
    cuts = cuts[~np.isin(cuts - 1, edges) & ~np.isin(cuts + 1, edges)]
    return np.union1d(edges, cuts[np.diff(cuts, prepend=-2) > 1])


def _unwrapped(
    x: np.ndarray, u: np.ndarray, j: int, edges: np.ndarray, turn: float, goal: float | None
) -> np.ndarray:
    """State j within half a turn of its goal, unless the input shows that the controller counted turns."""
    angle, ends = x[:, j], x[edges[1:] - 1, j]
    centre = _centre(ends, turn) if goal is None else goal
    nearest = angle - turn * np.round((angle - centre) / turn)
    counted = angle - np.repeat(turn * np.round((ends - centre) / turn), np.diff(edges))
    return nearest if u.size and not _explains_better(x, u, j, counted, nearest) else counted


def _on_one_branch(
    x: np.ndarray, u: np.ndarray, j: int, edges: np.ndarray, turn: float, goal: float | None
) -> np.ndarray | None:
    """State j less the whole turns between each run's end and the goal; None if it shows no such turns."""
    ends = x[edges[1:] - 1, j]
    if np.abs(ends - (goal or 0)).max() < turn * (0.5 - _NEAR):
        return None
    centre = _centre(ends, turn) if goal is None else goal
    turns = np.round((ends - centre) / turn)
    if not turns.any() or np.median(np.abs((ends - centre) / turn - turns)) > _NEAR:
        return None
    shifted = x[:, j] - np.repeat(turn * turns, np.diff(edges))
    if np.ptp(turns):
        return shifted if u.size and _explains_better(x, u, j, shifted, x[:, j]) else None
    # A shift of all runs alike does not show in the input. They must have come to rest at the very turn.
    late = np.concatenate([shifted[edges[1:] - 1], shifted[edges[1:] - 1 - np.diff(edges) // 10]])
    at_rest = np.abs(late - (goal or 0)).max() < _NEAR * min(np.ptp(shifted), turn / 5)
    return shifted if at_rest and abs(turns[0]) == 1 else None


def _centre(ends: np.ndarray, turn: float) -> float:
    """Where the runs end on the circle, from a quarter turn below zero up, so that ±π is always +π."""
    mean = np.angle(np.exp(2j * np.pi * ends / turn).mean()) / (2 * np.pi)
    return 0.0 if abs(mean) < _NEAR else float(turn * ((mean + 0.25) % 1 - 0.25))


def _explains_better(x: np.ndarray, u: np.ndarray, j: int, angle: np.ndarray, other: np.ndarray) -> bool:
    """Whether the input is clearly nearer to an affine policy with `angle` as state j than with `other`."""
    rows = evenly(np.arange(len(x)), MOST_ROWS)
    inputs, rest = u[rows] / (u[rows].std(axis=0) + TINY), np.delete(x[rows], j, axis=1)
    tables = (np.c_[rest, column[rows], np.ones(len(rows))] for column in (angle, other))
    ours, theirs = (np.linalg.norm(partial_out(table, inputs)) for table in tables)
    return bool(2 * ours < theirs)  # a wrong branch leaves several times the residual of the right one
