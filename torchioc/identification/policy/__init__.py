"""The feedback policy that a log shows: where it holds, and its delay, offset and integrators."""
