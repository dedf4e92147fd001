"""A contrast's maps and tables: its clusters, its laterality, and what its decision has missed."""
