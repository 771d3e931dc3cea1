"""Which named terms a log leaves undetermined: those that it never excites, or cannot tell apart."""

from torch import Tensor
from torch.nn.functional import normalize

from torchioc.diagnostics.equivalence import EquivalentCosts
from torchioc.diagnostics.plan_errors import PlanErrors
from torchioc.diagnostics.verdict import Finding
from torchioc.numerics.linalg import eye, singular_directions
from torchioc.numerics.tolerances import INTERVAL_Z
from torchioc.optimality.term_costs import TermCosts

_INVOLVED = 0.05  # of a unit direction: a smaller entry is taken for its error


def undetermined_terms(errors: PlanErrors, costs: TermCosts, c: Tensor) -> list[Finding]:
    names, count = costs.terms.names if costs.terms else [], len(costs.bounded)
    # A direction that moves a parameter is one term's own redundancy, or shows as blind in `errors`.
    s, turn = singular_directions(errors.hidden[count:])
    free = (errors.hidden @ turn[:, s < _INVOLVED])[: len(names)]
    # Selection sets an unexcited weight to zero, which moves the direction of c itself a little.
    alone = (free.norm(dim=1) > 1 - _INVOLVED**2) & (free.shape[1] > 1) & (c[: len(names)] < _INVOLVED)
    spread = INTERVAL_Z * errors.draws[: len(names), : errors.draws.shape[1] - errors.blind].norm(dim=1)
    alone |= spread * costs.total[: len(names)] > costs.total @ c
    if alone.any():
        return [
            Finding(
                f"The runs never excite {_listed(names, alone)} enough to show a weight.",
                f"Leave {_listed(names, alone)} out of the cost, or add runs in which it matters.",
            )
        ]
    if free.shape[1] < 2 or not names:
        return _blind_parameters(errors, costs)
    # Weights whose ratio is fixed have parallel rows. The largest such group counts as determined.
    involved, rows = (
        free.norm(dim=1) > _INVOLVED * c[: len(names)].abs().clamp(min=_INVOLVED),
        normalize(free, dim=1),
    )
    together = ((rows @ rows.T).abs() > 1 - _INVOLVED**2) & involved & involved[:, None]
    sizes = together.sum(1)
    only_largest = (sizes == sizes.max()).sum() == sizes.max()
    confused = involved & ~(together[sizes.argmax()] & only_largest)
    confused = confused if confused.sum() > 1 else involved
    return [
        Finding(
            f"The runs cannot tell the weights of {_listed(names, confused)} apart.",
            "Merge those terms or leave one out, or add runs from other starts or with other contexts.",
        )
    ]


def _blind_parameters(errors: PlanErrors, costs: TermCosts) -> list[Finding]:
    if not (costs.terms and errors.blind and len(costs.steps)):
        return []
    moves = normalize(errors.draws[:, -errors.blind :], dim=0)[len(costs.bounded) :].norm(dim=1)
    parts = costs.terms.split_parameters(moves)
    names = [repr(name.split(".", 2)[2]) for name, part in parts.items() if part.max() > _INVOLVED]
    reason = f"The runs do not show the parameter {' or '.join(names)} of the terms."
    return [Finding(reason, "Fix it with requires_grad_(False), or add runs in which it matters.")] * bool(
        names
    )


def _listed(names: list[str], marked: Tensor) -> str:
    *others, last = (repr(name) for name, mark in zip(names, marked.tolist(), strict=True) if mark)
    return f"{', '.join(others)} and {last}" if others else last


def equivalent_weights(errors: PlanErrors, costs: TermCosts, c: Tensor) -> EquivalentCosts:
    moves = errors.alike @ singular_directions((costs.total @ errors.alike)[None])[1][:, :-1]
    scale, problem = costs.total @ c, costs.problem
    directions, centre = costs.reported(moves.T / scale), costs.reported(c / scale)
    units = {"R": problem.input_scale, "S": problem.task.input_scale, "Q_matrix": problem.state_scale}
    scales = {name: unit * scale.sqrt() for name, unit in units.items() if name in centre}
    if "weights" in centre:
        scales["weights"] = eye(len(centre["weights"]), c)
    return EquivalentCosts(moves.shape[1], directions, centre, scales)
