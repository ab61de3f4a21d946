"""The reference evaluator, on programs whose values are known."""
