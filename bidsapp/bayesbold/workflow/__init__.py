"""Joins the steps. It computes nothing, and names no sidecar key."""
