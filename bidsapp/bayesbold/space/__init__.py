"""Grids, transforms, templates, and the output space of a result."""
