"""The parts of the statistical model. They take arrays and return arrays, and know no mesh."""
