"""Gaussian priors with a sparse operator."""
