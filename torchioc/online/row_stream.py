"""Any fixed bases, from the R factors of the policy rows and of the value rows."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchioc.data.point_rows import Instants, Motion, Steps
from torchioc.data.trajectories import Run, Trajectories
from torchioc.data.windows import PANEL_STEPS, WindowPlan
from torchioc.identification.least_squares import ROUNDING, Misfit
from torchioc.models.functions import Expansion, Policy
from torchioc.numerics.linalg import TINY, Randomness, least_squares, pack, positive, ratio, unpack, whitener
from torchioc.optimality.analysis import Analysis
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.family import Family
from torchioc.optimality.hjb import policy_features, value_decrease
from torchioc.optimality.null_space import EXACT, permitted_costs, solve_conditions
from torchioc.optimality.reduction import Change
from torchioc.optimality.selection import select_cost
from torchioc.problem import Problem

_DRAWS = 16  # they give a standard error to about a sixth of itself


class RowStream:
    def __init__(self, problem: Problem) -> None:
        self.reach = self.hop = PANEL_STEPS if problem.f is None else 1

    def rows(self, problem: Problem, run: Run, starts: Tensor) -> list[Tensor]:
        """For each input [u, gᵀ∇σ_V]; then [uuᵀ, the decrease of σ_V, σ_Q]."""
        x, u, motion = run.x[starts], run.u[starts], _motion(problem, run, starts)
        features = policy_features(problem.value_basis, problem.actuation, x, u).transpose(0, 1)
        value = [
            pack(motion.mean(motion.u[..., None] * motion.u[..., None, :])),
            value_decrease(problem.value_basis, motion, problem.discount),
            motion.mean(problem.cost_basis(motion.x)),
        ]
        return [torch.cat([u.expand(len(features), -1, -1), features], -1), torch.cat(value, 1)[None]]

    def analyse(self, problem: Problem, factors: list[Tensor], count: float, step: float) -> Analysis:
        reduction = _Reduction(CostSpace(problem), factors[0], factors[1][0])
        error = max(reduction.misfit)
        family = Family(reduction.space, reduction.family(error), error)
        member = select_cost(reduction, family, error)
        errors = {"misfit": reduction.changes(member)}
        return Analysis(
            reduction, family, member, errors, misfit=reduction.misfit, coverage=reduction.coverage
        )


def _motion(problem: Problem, run: Run, starts: Tensor) -> Motion:
    x, u = run.x[starts, None], run.u[starts, None]
    if problem.step is not None:
        return Steps(x, u, problem.step.advance(x, u), problem.step.fade)
    if problem.f is not None:
        return Instants(x, u, problem.f(x) + problem.g.apply_to(x, u))
    return WindowPlan(Trajectories(*run), starts, PANEL_STEPS)._windows(starts)


class _Reduction:
    """Both kinds of rows on the weights c of the permitted costs, with W_V eliminated."""

    gain = None

    def __init__(self, space: CostSpace, policy: Tensor, value: Tensor) -> None:
        problem, m = space.problem, space.m
        self.space, self.columns = space, permitted_costs(space)
        parts = [space.parts(column) for column in self.columns.T]
        R, W_Q = (torch.stack([part[name] for part in parts]) for name in ("R", "W_Q"))
        efforts, decrease, costs = value.split([space.split, policy.shape[-1] - m, space.terms], 1)
        policy = policy * problem.input_scale[:, None, None]
        blocks = [
            (
                2 * torch.einsum("irj,cij->irc", policy[..., :m], R).flatten(0, 1),
                policy[..., m:].flatten(0, 1),
            ),
            (-efforts @ pack(R).T - costs @ W_Q.T, decrease),
        ]
        on_cost, on_value = (
            torch.cat([pair[i] / positive(pair[0].norm()) for pair in blocks]) for i in (0, 1)
        )
        self.to_value = -least_squares(on_value, on_cost)
        rows = on_cost + on_value @ self.to_value
        best = solve_conditions(space, self.columns, rows, lambda c: 0.0).best
        self.misfit = Misfit(
            *(
                ratio(own @ best + other @ self.to_value @ best, own @ best) + ROUNDING
                for own, other in blocks
            )
        )
        level = ratio(rows @ best, on_cost @ best)
        self.solved = solve_conditions(
            space, self.columns, rows, lambda c: level * float((on_cost @ c).norm())
        )
        self.size = float(positive((on_cost @ best).norm() / best.norm()))

        x = space.random_states
        features = policy_features(problem.value_basis, problem.actuation, x, x.new_zeros(len(x), m))
        self.coverage = Misfit(
            _coverage(blocks[0][1], (features * problem.input_scale[:, None]).flatten(0, 1)),
            _coverage(costs, problem.cost_basis(x)),
        )
        self.policy: Callable[[Tensor], Tensor] = self._policy(self.columns @ best)

    def _policy(self, member: Tensor) -> Policy:
        problem, member = self.space.problem, self.space.clipped(member)
        V = Expansion(problem.value_basis, self.value(member))
        return Policy(self.space.parts(member)["R"], V, problem.actuation)

    def family(self, error: float) -> Tensor:
        return self.solved.family

    def relaxation(self) -> tuple[Tensor, Tensor]:
        return self.columns, self.solved.rows / self.size

    def value(self, member: Tensor) -> Tensor:
        return self.to_value @ (self.columns.T @ member)

    def gap(self, member: Tensor) -> float:
        left = ratio(self.solved.rows @ (self.columns.T @ member), self.size * member)
        return max(left - max(self.misfit), self.space.negativity(member), self._distance(member))

    def _distance(self, member: Tensor) -> float:
        x, scale = self.space.random_states, self.space.problem.input_scale
        return ratio((self._policy(member)(x) - self.policy(x)) / scale, self.policy(x) / scale)

    def stable(self, member: Tensor) -> bool:
        """With Q ≥ 0, a V that is nowhere negative is a Lyapunov function."""
        values = self._policy(member).V(self.space.random_states)
        return bool(values.min() >= -(max(*self.misfit, EXACT) ** 0.5) * values.max())

    def changes(self, member: Tensor) -> list[Change]:
        """As if as much misfit hid in the features as the rows show."""
        rows, random = self.solved.rows, Randomness(0, member.device)
        size = float((rows @ (self.columns.T @ member)).norm() + ROUNDING * self.size * member.norm())
        moves = self.columns @ self.solved.response @ random.normal(len(rows), _DRAWS) * size
        unseen = self.misfit.policy / max(self.coverage.policy, TINY)
        return [Change(move / len(self.columns.T) ** 0.5, None, unseen) for move in moves.T]

    def forward_errors(self, member: Tensor, changes: list[Change]) -> Tensor:
        """A gain goes as the root of its cost, hence the half."""
        weakest = torch.linalg.eigvalsh(unpack(member[: self.space.split]))[0]
        size = (member.norm() * weakest.clamp(min=TINY)).sqrt()
        return member.new_tensor([max(ratio(change.cost, 2 * size), change.policy) for change in changes])


def _coverage(seen: Tensor, everywhere: Tensor) -> float:
    """How well the stream excites the weakest combination of the features, beside the strongest."""
    scale = positive(everywhere.norm(dim=0))
    s = torch.linalg.svdvals(seen / scale @ whitener(everywhere / scale, EXACT))
    return float(s[-1] / s[0].clamp(min=TINY))
