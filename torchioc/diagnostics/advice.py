"""Each way in which a fit can fail, in words, with the argument to change."""

import torch

from torchioc.diagnostics.excitation import Excitation, combination
from torchioc.diagnostics.verdict import Verdict
from torchioc.identification.feedback import FeedbackProblem

OK = Verdict("ok", "The cost is admissible, and explains both the policy and the motion on held-out data.")
UNEXPLAINED_POLICY = "The best policy of this value_basis leaves"
UNEXPLAINED_MOTION = "The policy is explained, but the logged motion misses the HJB equation"
TOO_FAST = "Sample faster, or give f."
_MORE_RUNS = "Add runs to demos that start in other directions"


def unexcited(problem: FeedbackProblem, seen: Excitation, missing: torch.Tensor) -> Verdict:
    """`missing` marks the directions of `seen` that the data lack."""
    how = "by little more than their noise" if seen.noise_share[missing].max() > 0.1 else "hardly at all"
    return Verdict(
        "underdetermined",
        f"The states move {how} in {_directions(problem, seen, missing)}.",
        f"{_MORE_RUNS}, above all in those. Or choose a value_basis with fewer terms.",
    )


def too_fast(state: str) -> Verdict:
    return Verdict(
        "underdetermined",
        f"A mode in {state} dies out or turns within one step of the log, so the drift is unknown.",
        TOO_FAST,
    )


def unexcited_terms(problem: FeedbackProblem, seen: Excitation, basis: str) -> Verdict:
    weakest = combination(seen.directions[:, 0], problem.state_scale, problem.demos.state_names)
    others = (
        ", or pass a learner in place of g"
        if basis == "cost_basis" and problem.errors.estimate is None
        else ""
    )
    return Verdict(
        "underdetermined",
        f"The runs cover too little of the state space to tell the terms of {basis} apart. The least excited "
        f"direction is {weakest}.",
        f"{_MORE_RUNS}, or choose a {basis} with fewer terms{others}.",
    )


def uncertain(problem: FeedbackProblem, seen: Excitation, source: str, size: float) -> Verdict:
    weakest = combination(seen.directions[:, 0], problem.state_scale, problem.demos.state_names)
    amount = f"The policy that this cost gives is uncertain by {_share(size)}"
    if source == "sampling":
        return Verdict(
            "underdetermined",
            f"{amount}, because the samples lie too far apart for the fastest motion.",
            "Sample faster, or pass the drift as f.",
        )
    cause = {"noise": "noise", "colour": "coloured noise"}.get(source, "what the bases leave unexplained")
    probing = " A longer or more strongly excited learner helps too." if problem.errors.estimate else ""
    drift = " Passing the drift as f helps too." if problem.f is None and not probing else ""
    return Verdict(
        "underdetermined",
        f"{amount}, through {cause}. The least excited direction is {weakest}.",
        f"{_MORE_RUNS}.{probing}{drift}",
    )


def too_few_runs(count: int, least: int) -> Verdict:
    return Verdict(
        "underdetermined",
        f"A learnable basis is judged on whole runs that it was not trained on, and there are only {count}.",
        f"{_MORE_RUNS}, {least} or more in all, or use fixed bases.",
    )


def uncertain_input(error: float) -> Verdict:
    return Verdict(
        "underdetermined",
        f"The estimate of g is uncertain by {_share(error)}.",
        "Record a longer or more strongly excited learner, or pass g.",
    )


def extrapolated(where: str) -> Verdict:
    return Verdict(
        "underdetermined",
        f"The learned g is extrapolating: {where}.",
        "Record a learner that ranges as widely as the expert does, or pass g.",
    )


def poor_input(misfit: float) -> Verdict:
    return Verdict(
        "poor_fit",
        f"The inputs act on the learner in a way that σ_g misses by {_share(misfit)}.",
        'Choose a richer input_basis, such as Polynomial(degree=2) or "mlp".',
    )


def poor_policy(problem: FeedbackProblem, misfit: float) -> Verdict:
    """`diagnose` finds the advice."""
    return Verdict("poor_fit", f"{UNEXPLAINED_POLICY} {_share(misfit)} of the inputs unexplained.")


def poor_motion(problem: FeedbackProblem, misfit: float) -> Verdict:
    richer = 'choose a richer value_basis and cost_basis, such as Polynomial(degree=4) or "mlp"'
    if problem.value_basis.learnable and problem.cost_basis.learnable:
        richer = "add runs, or widen the MLPs"
    if problem.f is not None:
        return Verdict(
            "poor_fit",
            f"With the given f, the HJB equation misses by {_share(misfit)}.",
            f"Check f and g, or {richer}.",
        )
    return Verdict(
        "poor_fit",
        f"{UNEXPLAINED_MOTION} by {_share(misfit)}.",
        f"With friction, filters or disturbances in the log, supply f, the drift that the "
        f"controller was designed for. If the motion is clean, {richer}.",
    )


def unstable(problem: FeedbackProblem) -> Verdict:
    discounted = " even after discounting" if problem.discount else ""
    return Verdict(
        "not_optimal",
        f"The policy is explained, but it does not stabilise the plant{discounted}.",
        "Check the signs of g and f, and the setpoint. A controller that lets the state grow is "
        "optimal only at a high enough discount.",
    )


def inadmissible(problem: FeedbackProblem, gap: float) -> Verdict:
    wider = 'structure="full", ' if problem.diagonal else ""
    return Verdict(
        "not_optimal",
        "The policy is explained, but no cost with Q ≥ 0 and R > 0 in these bases makes it optimal. "
        f"The nearest one found misses it by {_share(gap)}.",
        f"Check the sign and units of g. Then try {wider}a discount, or a richer cost_basis. A hand-tuned "
        "controller is often optimal for no cost of this form.",
    )


def stopped(why: str) -> Verdict:
    return Verdict("not_converged", why, 'With fixed bases, method="convex" needs no iterations.')


def lagging(distance: float) -> Verdict:
    return Verdict(
        "not_converged",
        f"The method ended {_share(distance)} away from a cost that explains the data.",
        'Use method="convex", or give the method more iterations.',
    )


def _directions(problem: FeedbackProblem, seen: Excitation, marked: torch.Tensor) -> str:
    scale, names, count = problem.state_scale, problem.demos.state_names, int(marked.sum())
    listed = "; ".join(combination(direction, scale, names) for direction in seen.directions.T[marked][:3])
    return f"{count} of {len(marked)} directions: {listed}" + (f"; and {count - 3} more" if count > 3 else "")


def _share(value: float) -> str:
    return (
        "over 100 %" if not value < 1 else f"{100 * value:.2g} %" if value < 0.1 else f"{100 * value:.0f} %"
    )
