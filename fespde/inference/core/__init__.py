"""What every method shares: the density, the loop, checkpoints and the result."""
