"""From UFL to solves, readings and their derivatives."""
