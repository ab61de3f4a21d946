"""What follows a fit: output at earlier draws, and the marginal likelihood."""
