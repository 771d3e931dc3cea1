"""The one rule that turns what was measured on a fit, of any kind of expert, into its status."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchioc.optimality.analysis import NOISE_MARGIN

MOST_POLICY_ERROR = 0.05  # relative: `ok` promises that the recovered cost gives the behaviour back this well
_FEWEST_LEARNED_RUNS = 10  # so that two are held out


class Verdict(NamedTuple):
    status: str  # "ok", "underdetermined", "poor_fit", "not_optimal" or "not_converged"
    reason: str
    advice: str = ""


class Finding(NamedTuple):
    """A fact about the data or the cost that rules out `ok`, with the argument that would change it."""

    reason: str
    advice: str


class Residual(NamedTuple):
    """A relative residual. It passes up to `tolerance`, plus a margin for what noise alone would leave."""

    name: str  # by which a `Cause` refers to it, such as "policy", "hjb" or "replanning"
    what: str  # a clause that " by 3 %." completes
    size: float
    tolerance: float
    advice: str = ""
    noise: float = 0.0

    @property
    def passes(self) -> bool:
        return self.size <= self.tolerance + NOISE_MARGIN * self.noise

    @property
    def finding(self) -> Finding:
        return Finding(f"{self.what} by {percent(self.size)}.", self.advice)


class Uncertainty(NamedTuple):
    """A relative standard error. It passes if `bias` plus `z` of them is within the promise of `ok`."""

    size: float
    advice: str
    detail: str = "."  # ends the sentence "<what> is uncertain by 3 %"
    what: str = "The policy that this cost gives"
    bias: float = 0.0  # how far the policy of the cost is from the expert's even without errors
    z: float = NOISE_MARGIN

    @property
    def passes(self) -> bool:
        return self.bias + self.z * self.size <= MOST_POLICY_ERROR

    @property
    def finding(self) -> Finding:
        amount = percent(self.bias + self.size)
        return Finding(f"{self.what} is uncertain by {amount}{self.detail}", self.advice)


class Cause(NamedTuple):
    """A search of the log for one cause of failure. It runs only after a check that it can explain failed.

    find: gives advice to replace the check's, or a whole verdict where the log itself is at fault, or
        nothing where the log does not show this cause.
    explains: names of residuals, or of the other fields of `Measurements`. None stands for all.
    """

    find: Callable[[], str | Verdict | None]
    explains: Collection[str] | None = None


@dataclass(frozen=True, kw_only=True)
class Measurements:
    """What was measured on a fit, in the order in which it is checked. What is left out counts as passed."""

    claim: str  # the reason of an `ok`
    # What the log shows, and the declared problem cannot describe.
    contradictions: Sequence[Finding] = ()
    # Why the method ended early. That is the verdict, unless the checks down to `validation` were made on
    # the best cost of the class, and so hold whatever the method did.
    stopped: str = ""
    of_best_cost: bool = False
    method_advice: str = ""
    # What the data cannot show, and no residual would reveal: directions that are never excited, for one.
    excitation: Sequence[Finding] = ()
    learned_runs: int | None = None  # the number of runs, where a network is judged on held-out ones
    # Whether any cost of the class explains the data, admissible or not.
    residuals: Sequence[Residual] = ()
    # Whether the data tell its weights apart, and how well they determine its behaviour.
    identifiability: Sequence[Finding] = ()
    uncertainty: Sequence[Uncertainty] = ()
    # Why no cost with Q ≥ 0 and R > 0 has the expert's behaviour as its minimum.
    admissibility: Sequence[Finding] = ()
    # Whether the admissible cost explains data that it was not fitted to.
    validation: Sequence[Residual] = ()
    # How far the method's cost is from the best one.
    convergence: Sequence[Residual] = ()
    causes: Sequence[Cause] = ()  # the most specific first


def decide(measured: Measurements) -> Verdict:
    """The first check that fails, with the advice of the first cause that the log shows for it."""
    for check, status, finding in failures(measured):
        if status != "not_converged" and check != "contradictions":
            for cause in measured.causes:
                if (cause.explains is None or check in cause.explains) and (found := cause.find()):
                    return found if isinstance(found, Verdict) else Verdict(status, finding.reason, found)
        return Verdict(status, *finding)
    return Verdict("ok", measured.claim)


def failures(measured: Measurements) -> Iterator[tuple[str, str, Finding]]:
    """The name, status and finding of each failed check. One means something only if those before it pass."""
    stopped = [Finding(measured.stopped, measured.method_advice)] if measured.stopped else []
    yield from (("contradictions", "poor_fit", each) for each in measured.contradictions)
    yield from (("convergence", "not_converged", each) for each in stopped if not measured.of_best_cost)
    for each in (*measured.excitation, *_too_few_runs(measured.learned_runs)):
        yield "excitation", "underdetermined", each
    yield from ((each.name, "poor_fit", each.finding) for each in measured.residuals if not each.passes)
    yield from (("identifiability", "underdetermined", each) for each in measured.identifiability)
    # Admissibility is judged within the uncertainty, so that must be small first. Its bias matters after.
    for error in measured.uncertainty:
        if not (unbiased := error._replace(bias=0.0)).passes:
            yield "uncertainty", "underdetermined", unbiased.finding
    yield from (("admissibility", "not_optimal", each) for each in measured.admissibility)
    yield from (("bias", "underdetermined", each.finding) for each in measured.uncertainty if not each.passes)
    yield from ((each.name, "poor_fit", each.finding) for each in measured.validation if not each.passes)
    lags = [each._replace(advice=measured.method_advice) for each in measured.convergence if not each.passes]
    for finding in stopped + [lag.finding for lag in lags]:
        yield "convergence", "not_converged", finding


def _too_few_runs(count: int | None) -> Iterator[Finding]:
    if count is not None and count < _FEWEST_LEARNED_RUNS:
        yield Finding(
            f"A learnable basis is judged on whole runs that it was not trained on. There are only {count}.",
            f"Add runs to demos that start in other directions, {_FEWEST_LEARNED_RUNS} or more in all, or "
            "use fixed bases.",
        )


def percent(share: float) -> str:
    if not share < 1:
        return "over 100 %"
    return f"{100 * share:.2g} %" if share < 0.1 else f"{100 * share:.0f} %"
