"""Mask, motion correction, registration and templates. Nothing here smooths the data."""
