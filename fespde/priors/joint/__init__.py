"""Priors for several unknowns: fields, scalars, zones and tensors."""
