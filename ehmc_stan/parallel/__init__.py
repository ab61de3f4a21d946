"""Spreading the work of a stage over threads or workers."""
