"""What every level hands on: a contrast's estimates, their null maps, and what their origin adds."""
