"""Cross-validation from one fit: the predictive density of observations that are left out."""
