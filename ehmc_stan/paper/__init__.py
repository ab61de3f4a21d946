"""The published method: Algorithms 1 and 2, with AdaptParam and the flow."""
