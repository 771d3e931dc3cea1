"""The limits of a request, set against its log."""

from dataclasses import replace

import torch

from torchioc.identification.limits import check_limits, resting_box
from torchioc.models.limits import Limits
from torchioc.request import Request


def with_limits_resolved(request: Request) -> Request:
    """Reads each "auto" box off the log, and refuses a log that breaks a declared limit."""
    log, declared, n = request.demos, request.constraints, request.n_states
    observed, inputs, states = request.observed or list(range(n)), declared.inputs, declared.states
    if isinstance(states, str):
        sides = log.x.new_tensor([[-torch.inf], [torch.inf]]).repeat(1, n)
        sides[:, observed] = torch.stack(resting_box(log.x, log.edges, idle_starts=True))
        states = tuple(sides)
    elif states is not None:
        low, high = (side[observed] for side in states)
        check_limits(log.x, low, high, log.edges, log.state_names, "limits.states")
    if isinstance(inputs, str):
        inputs = resting_box(log.u, log.edges) if log.n_inputs else None
    # A regulator's input may be logged before its limiter, and `input_limits` allows that of a plan too.
    planned = request.design.receding or (inputs is not None and request.design.horizon == "finite")
    inputs = inputs or request.limits
    if planned and inputs is not None and log.n_inputs and not isinstance(declared.inputs, str):
        check_limits(log.u, inputs[0], inputs[1], log.edges, log.input_names, "the limits on the inputs")
    if declared.path is not None and request.observed is None and log.n_inputs:
        values = declared.path_values(log.x, log.u, log.context)
        # The last sample of a plan pays no input, so no path limit holds there.
        values = values.index_fill(0, torch.tensor(log.edges[1:], device=values.device) - 1, 0)
        names = [f"Row {i}" for i in range(values.shape[1])]
        check_limits(values, -torch.inf, 0.0, log.edges, names, "limits.path")
    inputs, states = (box if box and torch.stack(box).isfinite().any() else None for box in (inputs, states))
    return replace(request, limits=inputs, constraints=Limits(inputs, states, declared.path))
