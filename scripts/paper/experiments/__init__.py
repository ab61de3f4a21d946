"""Experiments on where our figures and the paper's differ. docs/paper.md has their findings."""
