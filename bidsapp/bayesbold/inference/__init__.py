"""One model on one contrast: the fit, the threshold, clusters and warnings."""
