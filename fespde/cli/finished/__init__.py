"""The commands that read a finished run."""
