"""Gaussian priors on a field."""
