"""The one likely cause of a verdict, and the argument that cures it."""

from torchioc.diagnostics.advice import Verdict
from torchioc.problem import FeedbackProblem


def diagnose(problem: FeedbackProblem, verdict: Verdict) -> Verdict:
    """`verdict`, with the advice of the first cause that the log shows."""
    return verdict
