"""Kriging with the covariance in closed form, for what no affordable mesh resolves."""
