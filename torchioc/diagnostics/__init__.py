"""Whether a recovered cost can be trusted."""
