"""Firedrake and all below it: built once in a cache, and linked into each environment.

The Firedrake wheel holds paths into the environment that built it, so the stack lives in an
environment of its own and every other one reaches it through a .pth file.
"""
