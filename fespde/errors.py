"""The two ways in which a run can fail without it being a bug."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Something the user gave is wrong. Every rank raises it, and the message names the mend."""


class SolveError(RuntimeError):
    """A model cannot be solved at this field. Every rank raises it, and methods back off."""


def unknown_name(kind: str, name: object, known: Iterable[object]) -> str:
    """Say that `name` is no known `kind`, and suggest the nearest one."""
    choices = [str(choice) for choice in known]
    nearest = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return f"unknown {kind} '{name}'.{hint} Choose from: {', '.join(choices) or '(none)'}."
