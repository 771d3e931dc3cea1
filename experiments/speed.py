"""Time, peak memory and accuracy of fixed-basis fits, beside what one would write instead.

    python experiments/speed.py [gains] [states] [samples] [examples] [start-up] [--most-states N]

`gains` times `inverse_lqr` and cvxpy with SCS in turn, in this process, on the same A, B and K. In the other
tables every case runs in a process of its own, after a small warm-up that pays for the imports. Its time
covers everything from arrays to cost, except that the cvxpy routes are charged for their semidefinite program
alone. Its memory is the peak of the whole process, data included. Needs Linux or macOS.
"""

import argparse
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import torch
from baselines import gain_error, inverse_lqr, regressed_gain, self_et_al_quadratic
from torch import Tensor

import torchioc as ioc
from torchioc.forward import demonstrate
from torchioc.methods.paper.attitude_study import RegulatedQuadrotor
from torchioc.systems import LinearSystem, NonlinearExample

PERIOD = 0.01
REPEATS = 9
REPEAT_SECONDS = 3.0  # no further repeat starts after this long
NOISY, SELF = "torchioc, 1 % noise", "Self et al."
PROGRAMS = {
    f"cvxpy {name}{', Q eliminated' * reduced}": (name.upper(), reduced)
    for name in ("Clarabel", "SCS")
    for reduced in (False, True)
}


class Size(NamedTuple):
    states: int
    inputs: int
    runs: int
    steps: int


class Outcome(NamedTuple):
    seconds: float
    error: float | None = None
    status: str = ""


BY_STATES = [Size(2, 1, 50, 200), Size(6, 2, 50, 200), Size(12, 4, 50, 200), Size(24, 8, 50, 200)]
BY_STATES += [Size(48, 16, 48, 200), Size(100, 25, 100, 200)]
BY_SAMPLES = [Size(12, 4, runs, 500) for runs in (20, 200, 800, 8000)]


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The median time of a few calls, and the last result."""
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
        result = None  # so that two results never share the memory
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def expert_arrays(system: LinearSystem, size: Size, noise: float) -> tuple[Tensor, Tensor, Tensor]:
    """Simulated a few runs at a time, so that the peak of memory is the method's and not the simulation's."""
    t = PERIOD * torch.arange(size.steps, dtype=torch.float64)
    x, u = (t.new_empty(size.runs, size.steps, width) for width in (size.states, size.inputs))
    generator = torch.Generator().manual_seed(0)
    starts = torch.randn(size.runs, size.states, dtype=t.dtype, generator=generator)
    for first, states, inputs in zip(starts.split(200), x.split(200), u.split(200), strict=True):
        runs = demonstrate(system, first, t)
        for target, values in ((states, runs.x), (inputs, runs.u)):
            errors = torch.empty_like(values).uniform_(-noise, noise, generator=generator)
            target.copy_((values * (1 + errors)).view_as(target))
    return t, x, u


def linear_case(method: str, size: Size) -> Outcome:
    system = LinearSystem.random(size.states, size.inputs)
    A, B = system.A, system.B
    if method == SELF:  # it can represent no other R
        system = LinearSystem(A, B, system.Q_matrix, system.R.diagonal().diag())
    arrays = expert_arrays(system, size, 0.01 if method == NOISY else 0.0)
    status = ""
    if method in PROGRAMS:
        K = regressed_gain(ioc.Trajectories(*arrays))
        seconds, cost = timed(lambda: inverse_lqr(A, B, K, *PROGRAMS[method]))
    elif method == SELF:
        seconds, cost = timed(lambda: self_et_al_quadratic(ioc.Trajectories(*arrays), A, B))
    else:
        choice = "paper" if "paper" in method else "auto"
        seconds, fit = timed(lambda: ioc.fit(ioc.Trajectories(*arrays), g=B, method=choice))
        cost, status = (fit.Q_matrix, fit.R), fit.status
    return Outcome(seconds, gain_error(system, *cost), status)


def example_case(name: str) -> Outcome:
    value_basis: Any = "polynomial"
    if name == "nonlinear":
        system, start, t = NonlinearExample(), [2, 2], 0.01 * torch.arange(1001.0).double()
    elif name == "quadrotor":
        system, start, t = (
            RegulatedQuadrotor(),
            [1.5, 1.7, 1.8, 0, 0, 0],
            0.001 * torch.arange(5001.0).double(),
        )
        names = system.state_names
        terms = [f"{state}^2" for state in names] + [f"{angle}*{angle}_rate" for angle in names[:3]]
        value_basis = ioc.Polynomial(terms=terms)
    else:
        system = LinearSystem([[1, 0], [0, -2]], [[1], [1]], Q=[[1, 0], [0, 0.6]])
        start, t = [-0.5, 0.5], 0.001 * torch.arange(5001.0).double()
    demos = demonstrate(system, start, t)
    seconds, fit = timed(lambda: ioc.fit(demos, g=system.g, value_basis=value_basis, method="convex"))
    return Outcome(seconds, status=fit.status)


def serve(pipe: Connection, warm_up: Callable[[], Outcome], case: Callable[[], Outcome], gib: float) -> None:
    warnings.simplefilter("ignore")  # each status is in the table
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_DATA, (int(gib * 2**30),) * 2)
    try:
        warm_up()
        outcome = case()
    except (ioc.DataError, MemoryError) as error:
        pipe.send(f"refused: {str(error).partition('. ')[0] or 'out of memory'}")
        return
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    pipe.send((outcome, peak))


def isolated(warm_up: Callable[[], Outcome], case: Callable[[], Outcome], options: Any) -> list[str]:
    """The table's cells for one case. Its time is empty if the case gave no result."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=serve, args=(sender, warm_up, case, options.gib))
    process.start()
    sender.close()
    try:
        answer = receiver.recv() if receiver.poll(options.timeout) else f"over {options.timeout:g} s"
    except EOFError:
        answer = f"crashed, or needs over {options.gib:g} GiB"
    finally:
        process.kill()
        process.join()
    if isinstance(answer, str):
        return ["", "", "", answer]
    (seconds, error, status), peak = answer
    return [f"{seconds:.3g}", f"{peak:.2f}", "" if error is None else f"{error:.1e}", status]


def sweep(sizes: list[Size], methods: list[str], options: Any) -> Iterator[list[str]]:
    yield ["States", "Inputs", "Samples", "Method", "Seconds", "GiB", "Gain error", "Status"]
    methods = [method for method in methods if options.method.lower() in method.lower()]
    for size in sizes:
        samples = size.runs * size.steps
        if size.states > options.most_states or samples > options.most_samples:
            continue
        for method in list(methods):
            cases = (partial(linear_case, method, each) for each in (Size(2, 1, 4, 200), size))
            cells = isolated(*cases, options)
            yield [str(size.states), str(size.inputs), f"{samples:,}", method, *cells]
            if not cells[0]:
                methods.remove(method)  # larger cases would fare no better


def gains(options: Any) -> Iterator[list[str]]:
    yield ["States, inputs", "`inverse_lqr`, s", "SCS, faster form, s", "Speed-up", "Gain error", "SCS's"]
    for n, m, *_ in BY_STATES:
        if n <= options.most_states:
            rows = [gain_case(LinearSystem.random(n, m, seed)) for seed in range(1 if n > 50 else 3)]
            ours, theirs, *errors = zip(*rows, strict=True)
            ours, theirs = statistics.median(ours), statistics.median(theirs)
            cells = [f"{ours:.3g}", f"{theirs:.3g}", f"{theirs / ours:.1f}"]
            yield [f"{n}, {m}", *cells, *(f"{max(error):.0e}" for error in errors)]


def gain_case(system: LinearSystem) -> tuple[float, float, float, float]:
    A, B = system.A, system.B
    K = ioc.forward.lqr(A, B, system.Q_matrix, system.R)[0]
    ours, fit = timed(lambda: ioc.inverse_lqr(A, B, K))
    theirs, cost = timed(lambda: inverse_lqr(A, B, K, "SCS", True))
    return ours, theirs, gain_error(system, fit.Q_matrix, fit.R), gain_error(system, *cost)


def examples(options: Any) -> Iterator[list[str]]:
    yield ["The paper's example", "Seconds", "GiB", "Status"]
    for name in ("nonlinear", "quadrotor", "linear"):
        seconds, gib, _, status = isolated(*[partial(example_case, name)] * 2, options)
        yield [name, seconds, gib, status]


def start_up() -> Iterator[list[str]]:
    yield ["Command", "Seconds"]
    commands = {code: [code] for code in ("import torch", "import torchioc", "from torchioc import fit")}
    commands["torchioc --help"] = ["from torchioc.cli import main; main()", "--help"]
    for name, arguments in commands.items():
        run = partial(subprocess.run, [sys.executable, "-c", *arguments], check=True, capture_output=True)
        run()
        yield [f"`{name}`", f"{timed(run)[0]:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", help="by default, all five")
    parser.add_argument("--most-states", type=int, default=100)
    parser.add_argument("--most-samples", type=float, default=4e6)
    parser.add_argument("--method", default="", help="only the methods whose name holds this text")
    parser.add_argument("--timeout", type=float, default=150, help="seconds for each case")
    parser.add_argument("--gib", type=float, default=8, help="memory for each case, on Linux")
    options = parser.parse_args()
    rivals = ['method="paper"', SELF]
    tables = {
        "gains": gains(options),
        "states": sweep(BY_STATES, ["torchioc", *PROGRAMS, *rivals], options),
        # The semidefinite program does not see the samples.
        "samples": sweep(BY_SAMPLES, ["torchioc", NOISY, *rivals], options),
        "examples": examples(options),
        "start-up": start_up(),
    }
    if unknown := set(options.tables) - set(tables):
        parser.error(f"there is no table {min(unknown)!r}; choose from {', '.join(tables)}")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {os.cpu_count()} cores")
    for name in options.tables or tables:
        print(f"\n## {name.capitalize()}\n")
        for i, cells in enumerate(tables[name]):
            print(f"| {' | '.join(cells)} |" + f"\n|{' --- |' * len(cells)}" * (i == 0), flush=True)


if __name__ == "__main__":
    main()
