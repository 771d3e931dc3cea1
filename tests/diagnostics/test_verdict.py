"""The rule from measurements to a status."""

import math

import pytest

from torchioc.diagnostics.verdict import Cause, Finding, Measurements, Residual, Uncertainty, Verdict, decide

FINDING = Finding("Something is amiss.", "Change it.")
TOO_LARGE = Residual("policy", "The policy misses", 0.3, 0.01, "Change it.")
FAULTS = [
    ("contradictions", [FINDING], "poor_fit"),
    ("excitation", [FINDING], "underdetermined"),
    ("residuals", [TOO_LARGE], "poor_fit"),
    ("identifiability", [FINDING], "underdetermined"),
    ("uncertainty", [Uncertainty(0.1, "Change it.")], "underdetermined"),
    ("admissibility", [FINDING], "not_optimal"),
    ("validation", [TOO_LARGE], "poor_fit"),
    ("convergence", [TOO_LARGE], "not_converged"),
]


def status(**measured):
    return decide(Measurements(claim="Fine.", **measured)).status


@pytest.mark.parametrize("first", range(len(FAULTS)))
def test_the_first_failed_check_decides(first):
    assert status(**{name: fault for name, fault, _ in FAULTS[first:]}) == FAULTS[first][2]


def test_noise_excuses_a_residual_only_of_its_own_size():
    assert status(residuals=[TOO_LARGE._replace(noise=0.3)]) == "ok"
    assert status(residuals=[TOO_LARGE._replace(noise=0.03)]) == "poor_fit"


def test_a_measurement_that_is_no_number_never_passes():
    assert status(residuals=[TOO_LARGE._replace(size=math.nan)]) == "poor_fit"
    assert status(uncertainty=[Uncertainty(math.nan, "")]) == "underdetermined"


def test_bias_and_uncertainty_share_the_promise():
    assert status(uncertainty=[Uncertainty(0.015, "")]) == "ok"
    assert status(uncertainty=[Uncertainty(0.015, "", bias=0.03)]) == "underdetermined"


def test_a_method_that_stopped_is_blamed_unless_the_best_cost_fails_too():
    assert status(stopped="Out of steps.", residuals=[TOO_LARGE]) == "not_converged"
    assert status(stopped="Out of steps.", residuals=[TOO_LARGE], of_best_cost=True) == "poor_fit"
    assert status(stopped="Out of steps.", of_best_cost=True) == "not_converged"


def test_the_first_cause_that_explains_the_failed_check_gives_the_advice():
    causes = [Cause(pytest.fail, ["hjb"]), Cause(str), Cause(lambda: "This.", ["policy"]), Cause(pytest.fail)]
    verdict = decide(Measurements(claim="Fine.", residuals=[TOO_LARGE], causes=causes))
    assert verdict == Verdict("poor_fit", "The policy misses by 30 %.", "This.")
    assert status(causes=[Cause(pytest.fail)]) == "ok"
