"""Names, sidecars and atomic writes."""
