"""The participant level, the group level and single Z maps, from inputs to written results."""
