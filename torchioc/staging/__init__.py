"""From the arguments of `fit` to the problem that every method is given."""
