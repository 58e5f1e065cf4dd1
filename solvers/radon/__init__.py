"""X-ray tomography."""

from .model import Radon as Radon
