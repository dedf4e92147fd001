"""Mask, motion correction and registration. Nothing here smooths the data."""
