"""Models with many sources, whose Jacobian follows by reciprocity."""
