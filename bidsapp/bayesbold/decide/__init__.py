"""From a posterior to active, null or deactivated voxels, and their clusters."""
