"""One model on one contrast: the fit, the decision, and their summaries."""
