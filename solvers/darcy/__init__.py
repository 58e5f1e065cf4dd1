"""Darcy flow in mixed form."""

from .model import Darcy as Darcy
