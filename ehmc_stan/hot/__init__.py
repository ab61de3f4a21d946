"""The compiled loops. They hold no GIL, allocate nothing and reach the model by address."""
