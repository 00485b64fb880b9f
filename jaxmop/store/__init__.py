"""Directories, locks, checkpoints and the stored format."""
