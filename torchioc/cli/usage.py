"""The text of `torchioc --help`. Hydra's own takes a second to list the groups."""

from importlib.resources import files

from torchioc.cli.validation import GROUPS

_USAGE = """\
torchioc recovers the cost that a controller behaves as if it minimised.

Start with
  torchioc experiment=nonlinear               a built-in example
  torchioc data=file data.path=log.csv        list a file, and print a command to start from
  torchioc data=file data.path=log.csv data.time=t data.states=[x1,x2] data.inputs=[u] dynamics.g=[[0],[1]]
  torchioc dynamics.f=model.mat:A dynamics.g=model.mat:B gain=model.mat:K
  torchioc -m experiment=nonlinear seed=0,1,2
  torchioc --check-device cuda                compare a GPU's results and speed with the CPU's

Each run leaves result.json, fit.npz and report.html in a new folder under outputs/.

Keys that most logs need, as key=value
  data.reference      what the controller subtracts from the states
  data.rates          positions whose rates were not logged
  dynamics.g          how the inputs move the states: [[0],[1]] or model.mat:B
  dynamics.f          the drift, where a design model exists: model.mat:A
  learner.path        a log with excited inputs, in place of dynamics.g
  design.period       the step in seconds, if the controller was designed by dlqr
  dynamics.period     the same, where dynamics.f and dynamics.g are already discrete
  design.horizon      finite, for plans with an end; receding or a number of steps, for MPC
  design.observer     logged or private, if the expert acts on an estimate
  cost, limits        named terms; limits on the inputs, the states or a path
  observed            the model's states that the log holds, if not all
  structure           full, or diagonal for a diagonal Q and R
  setpoint            the state that is regulated to, if not zero
  input_limits        [low,high], where the inputs saturate
  hydra.run.dir       the output folder

Groups, as group=option
{groups}
  basis.value, basis.cost and basis.input each set one basis: polynomial, mlp or function.

Presets, as experiment=name
{presets}

Sweeps, as sweep=name. Every sweep leaves sweep.csv and sweep.html
{sweeps}

Add --cfg job to any command to see all its keys. --hydra-help lists Hydra's own flags."""


def usage() -> str:
    groups = [f"  {group:<20}{', '.join(_options(group))}" for group in GROUPS]
    return _USAGE.format(
        groups="\n".join(groups), presets=_described("experiment"), sweeps=_described("sweep")
    )


def _described(group: str) -> str:
    """The second line of each option describes it."""
    return "\n".join(f"  {name:<20}{text.splitlines()[1][2:]}" for name, text in _options(group).items())


def _options(group: str) -> dict[str, str]:
    found = sorted(files("torchioc.conf").joinpath(group).iterdir(), key=lambda file: file.name)
    return {file.name[:-5]: file.read_text("utf-8") for file in found if file.name.endswith(".yaml")}
