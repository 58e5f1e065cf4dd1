"""Groundwater flow to wells."""
