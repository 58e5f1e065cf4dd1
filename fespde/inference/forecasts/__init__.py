"""Readings that the run has not seen: new ones, and those that are left out to test it."""
