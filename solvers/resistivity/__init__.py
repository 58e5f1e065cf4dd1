"""Electrical resistivity surveys."""
