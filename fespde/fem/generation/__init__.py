"""Meshes that Gmsh makes."""
