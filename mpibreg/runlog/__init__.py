"""The HDF5 run log, which also holds the checkpoint."""
