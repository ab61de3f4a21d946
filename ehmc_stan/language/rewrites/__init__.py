"""Rewrites of a syntax tree into forms that the embedded runtime gets right."""
