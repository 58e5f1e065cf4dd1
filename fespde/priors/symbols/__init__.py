"""The pseudo-differential prior."""
