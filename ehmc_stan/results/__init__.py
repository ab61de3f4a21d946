"""The result that users get, and the tables and plots that are read from it."""
