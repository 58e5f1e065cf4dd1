"""The problems that `fespde example` copies, one a folder."""
