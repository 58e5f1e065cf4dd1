"""Methods that turn a prior and a model into a posterior."""
