"""Stan's own NUTS, run for comparison: through CmdStanPy, or in the embedded runtime."""
