"""Small functions that look at data and return notices. The step that has the data issues them."""
