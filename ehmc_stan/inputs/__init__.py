"""Data and inits as users bring them, and their check against the declarations."""
