"""The batched planner against IPOPT through CasADi, and against mpc.pytorch (`pip install mpc`).

A two-link arm reaches for a goal past an obstacle in 30 steps, from a cold start. The planner's time includes
the gradients of every weight. IPOPT's includes no gradient, and not the building of its expression graph.
"""

import argparse
import importlib.util
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchioc.nn import Planner

# The arm is that of the tests. This folder leaves the path, since its mpc.py would hide mpc.pytorch.
sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != Path(__file__).resolve().parent]
sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from ipopt_plans import ARM, SLIDER, reaches  # noqa: E402


def timed(call: Callable[[], Any], clock: Callable[[], float]) -> tuple[float, Any]:
    start = clock()
    result = call()
    return clock() - start, result


def with_gradients(problem: Any, starts: Tensor, goals: Tensor) -> Tensor:
    u = Planner(problem.system(), problem.cost(), problem.steps, problem.limits())(starts, goals).u
    u.square().sum().backward()
    return u.detach()


def paid(u: Tensor, x: Tensor, goals: Tensor) -> Tensor:
    """The cost of each run under the inputs `u`. The obstacle makes several local minima."""
    system, cost, total = ARM.system(), ARM.cost(), torch.zeros_like(x[:, 0])
    for each in u.unbind(1):
        x, total = system(x, each), total + cost(x, each, goals)
    return total + cost(x, None, goals)


def mpc_pytorch(starts: Tensor, goals: Tensor) -> Tensor:
    """Its cost sees only the state and the input, so the goal and the step's number ride along as states."""
    from mpc import mpc

    system, cost = ARM.system(), ARM.cost()

    class Step(torch.nn.Module):
        def forward(self, z: Tensor, u: Tensor) -> Tensor:
            return torch.cat([system(z[..., :4], u), z[..., 4:6], z[..., 6:] + 1], -1)

    class Cost(torch.nn.Module):
        def forward(self, z: Tensor) -> Tensor:
            x, c, k, u = z.split([4, 2, 1, 2], -1)
            return cost(x, u, c).where(k[..., 0] < ARM.steps - 0.5, cost(x, None, c) + u.square().sum(-1))

    settings = {"lqr_iter": 30, "exit_unconverged": False, "n_batch": len(starts), "verbose": -1}
    solver = mpc.MPC(7, 2, ARM.steps + 1, grad_method=mpc.GradMethods.AUTO_DIFF, **settings)
    try:
        u = solver(torch.cat([starts, goals, 0 * goals[:, :1]], 1), Cost(), Step())[1]
    except torch.linalg.LinAlgError:  # it does not convexify, and one diverging run ends the batch
        return starts.new_full((len(starts), ARM.steps, 2), torch.nan)
    u.square().sum().backward()
    return u[:-1].transpose(0, 1).detach()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=512)
    parser.add_argument("--repeats", type=int, default=3, help="the best time of these is shown")
    parser.add_argument("--cpu", action="store_true", help="count CPU seconds, for a busy machine")
    parser.add_argument("--scaling", action="store_true", help="time and memory as the runs and steps grow")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu else time.perf_counter
    with_gradients(ARM, *reaches(2))  # imports
    if arguments.scaling:
        print(
            "| slider: runs | steps | seconds | µs a step | peak MB so far |\n| --- | --- | --- | --- | --- |"
        )
        for runs, steps in [(256, 30), (1024, 30), (256, 120), (4096, 30), (256, 480)]:
            starts, goals = reaches(runs)
            given = replace(SLIDER, steps=steps), starts[:, 1:3], goals[:, :1]
            seconds = timed(lambda given=given: with_gradients(*given), clock)[0]
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(f"| {runs} | {steps} | {seconds:.2f} | {1e6 * seconds / (runs * steps):.0f} | {peak:.0f} |")
        return
    given, ipopt = reaches(arguments.runs), ARM.ipopt(1e-8)
    solvers = {
        "IPOPT": lambda: ipopt(*given)[1],
        "torchioc, with gradients": lambda: with_gradients(ARM, *given),
    }
    if importlib.util.find_spec("mpc"):
        solvers["mpc.pytorch, with gradients"] = lambda: mpc_pytorch(*given)
    rounds = [[timed(solve, clock) for solve in solvers.values()] for _ in range(arguments.repeats)]
    print(
        "| solver | seconds | runs within 1e-6 of IPOPT | cheaper | dearer or failed |\n" + "| --- " * 5 + "|"
    )
    reference = rounds[0][0][1]
    for name, results in zip(solvers, zip(*rounds, strict=True), strict=True):
        seconds, u = min(seconds for seconds, _ in results), results[0][1]
        same = (u - reference).abs().amax((1, 2)) < 1e-6
        cheaper = ~same & (paid(u, *given) < paid(reference, *given))
        print(f"| {name} | {seconds:.2f} | {same.sum()} | {cheaper.sum()} | {(~same & ~cheaper).sum()} |")


if __name__ == "__main__":
    main()
