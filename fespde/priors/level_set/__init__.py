"""Fields of a few phases, cut from smooth ones."""
