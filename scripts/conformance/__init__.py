"""Comparing the embedded backend with CmdStan. See docs/conformance.md."""
