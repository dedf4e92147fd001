"""Export to DICOM, in the frame of reference of the T1w series. Patient details pass through here alone."""
