"""What inference needs from a prior, and what all priors share."""
