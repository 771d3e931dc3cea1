"""Among the costs that give the expert's policy, the plainest admissible one."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchioc.optimality.conic import least_norm
from torchioc.optimality.family import Family
from torchioc.optimality.reduction import Reduction
from torchioc.optimality.splitting import plainest_by_splitting

_SPLITTING_FROM = 16  # states
_LARGEST_CONIC = 2000  # coordinates; the interior-point solver needs minutes beyond this


def select_cost(reduction: Reduction, family: Family, error: float) -> Tensor:
    """The plainest admissible member, or failing that the admissible cost nearest to one, with trace R = m.

    `error` is the gap that the data's own error explains.
    """
    space, best, best_gap = family.space, None, torch.inf
    enough = max(3 * error, min(100 * error, 1e-4), 1e-5)
    for candidate in _candidates(reduction, family):
        if candidate is None or not candidate.isfinite().all():
            continue
        member = space.clipped(candidate)
        gap = reduction.gap(member)
        if best is None or gap < 0.7 * best_gap:
            best, best_gap = member, gap
        if best_gap <= enough:
            break
    if best is None:
        best = torch.nn.functional.pad(space.identity, (0, len(family.basis) - space.split))
    return best * (space.m / space.trace(best))


def _candidates(reduction: Reduction, family: Family) -> Iterator[Tensor | None]:
    space, basis = family.space, family.basis
    plain = family.plainest_at_fixed_trace()
    if plain.isfinite().all():
        weakest = space.weakest_input(plain)
        single = int(torch.linalg.matrix_rank(basis[: space.split], rtol=1e-9)) == 1
        diagonal = float(space.clutter(plain[:, None], 0.0).norm()) <= family.tie * weakest
        if weakest > 0 and (single or diagonal) and space.negativity(plain) < 1e-9:
            yield plain
        if space.quadratic and space.n >= _SPLITTING_FROM and not space.problem.diagonal:
            yield plainest_by_splitting(family)
    if basis.shape[1] <= _LARGEST_CONIC:
        clutter = space.clutter(basis, family.tie)
        # Rounding alone can empty a set with no interior, so Q may dip a little before it is clipped.
        for slack in (1e-7, 1e-5):
            yield least_norm(space, basis, clutter, slack)
    relaxed = reduction.relaxation()
    if relaxed is not None:
        columns, misfit = relaxed
        # Where the data cannot tell two costs apart, plainness still decides.
        clutter = min(10 * family.error, 0.1) * space.clutter(columns, family.tie)
        yield least_norm(space, columns, torch.cat([misfit, clutter]))
    yield plain
