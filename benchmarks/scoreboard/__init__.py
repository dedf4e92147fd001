"""Judges maps beside smoothing, on real data."""
