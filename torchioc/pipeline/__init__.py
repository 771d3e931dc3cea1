"""The entry points: from a log, a gain or several scenarios to a `Fit`."""
