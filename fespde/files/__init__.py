"""Files into objects, and results into files."""
