"""The group level's random-effects model, on arrays and a lattice."""
