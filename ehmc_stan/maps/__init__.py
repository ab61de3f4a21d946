"""Maps from a standard space to the model's, and how they are fitted."""
