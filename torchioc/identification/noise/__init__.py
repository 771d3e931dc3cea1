"""The noise in a log, and the dynamics and the policy behind it."""
