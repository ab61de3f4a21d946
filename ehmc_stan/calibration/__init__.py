"""Learning a kernel from weighted particles."""
