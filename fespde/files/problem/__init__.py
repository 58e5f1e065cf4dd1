"""Problem files, and the folders of their runs."""
