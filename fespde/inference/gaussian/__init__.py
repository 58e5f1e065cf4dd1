"""The Gaussian posterior of a linearised problem: its inverse, traces and error bars."""
