"""The group level's random-effects model. Like a plugin, it sees arrays and a lattice alone."""
