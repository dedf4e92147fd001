"""The participant level, on this machine or through a scheduler."""
