"""BIDS and fMRIPrep in: runs, events, confounds and images."""
