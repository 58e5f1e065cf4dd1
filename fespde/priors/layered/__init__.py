"""Priors whose local range is set by hidden layers."""
