"""Distributed and sparse linear algebra. Knows no mesh."""
