"""The stored formats of calibrations and checkpoints, with their migrations."""
