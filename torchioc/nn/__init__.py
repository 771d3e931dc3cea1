"""V, Q, R, g and the policy as modules."""

__all__: list[str] = []
