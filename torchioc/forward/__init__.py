"""From a cost to its policy."""
