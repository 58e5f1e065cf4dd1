"""Images and rasters."""
