"""The judgement on a model, which is the same whatever method made it."""

from dataclasses import dataclass, field

from torch import Tensor, nn

from torchioc.design import Design
from torchioc.diagnostics.equivalence import EquivalentCosts
from torchioc.diagnostics.evidence import Evidence
from torchioc.diagnostics.verdict import Measurements, Verdict


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    notes: list[str]
    residuals: dict[str, float]  # relative, on held-out data: "policy" and "hjb"
    evidence: Evidence
    used: list[tuple[int, float, float]]
    region: tuple[Tensor, Tensor]  # in the user's coordinates
    policy: nn.Module | None = None  # the expert's, as matched; None where it depends on time
    intervals: dict[str, tuple[Tensor, Tensor]] = field(default_factory=dict)
    # k draws of the joint error of the weights, whose norm over k is the half-width of the interval.
    deviations: dict[str, Tensor] = field(default_factory=dict)
    equivalents: EquivalentCosts | None = None
    suboptimality: float | None = None
    W_g: Tensor | None = None
    design: Design | None = None  # where the estimate settled what the problem left open
    log_likelihood: float | None = None
    measurements: Measurements | None = None  # behind the verdict, where other scenarios may revise it
