"""Empirical Hamiltonian Monte Carlo for Stan models."""
