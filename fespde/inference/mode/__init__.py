"""The posterior's mode, and the Gaussian about it."""
