"""The benchmark against Stan's NUTS and nutpie. `scripts/benchmark` is its entry point."""
