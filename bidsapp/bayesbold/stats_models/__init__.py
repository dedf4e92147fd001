"""BIDS Stats Models: their nodes, and their transformations."""
