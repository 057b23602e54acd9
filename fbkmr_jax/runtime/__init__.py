"""Devices, workers, checkpoints and progress."""
