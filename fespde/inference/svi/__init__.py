"""Stochastic variational inference with a sparse factor."""
