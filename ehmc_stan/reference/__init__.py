"""Evaluating a program from its syntax tree, apart from either backend, to check them."""
