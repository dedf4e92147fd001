"""Gives a model its input, and calls it."""
