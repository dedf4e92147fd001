"""What is said of a thresholded map: its clusters, its laterality, and what it has missed."""
