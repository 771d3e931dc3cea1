"""The parts of `input_regression` and `probing`."""
