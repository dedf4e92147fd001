"""Files of the cortical surface: GIFTI, CIFTI, and FreeSurfer's meshes and labels."""
