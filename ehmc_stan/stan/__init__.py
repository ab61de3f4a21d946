"""From a Stan program and its data to a model behind BridgeStan's C interface."""
