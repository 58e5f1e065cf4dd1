"""Survey files, as instruments and other programs write them."""

from .hook import read
from .survey import read_survey

__all__ = ["read", "read_survey"]
