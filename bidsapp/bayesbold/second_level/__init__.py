"""From the subjects' maps to a group contrast's estimate and its null maps."""
