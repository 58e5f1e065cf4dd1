"""Methods for priors that are Gaussian given hidden layers."""
