"""Meshes, the space that fields live in, and point evaluation."""
