"""Definitions, in Stan, of the library functions that the embedded runtime lacks."""
