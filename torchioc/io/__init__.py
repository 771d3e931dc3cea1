"""From a file of any format to named signals: one module for each family of formats, then selection."""
