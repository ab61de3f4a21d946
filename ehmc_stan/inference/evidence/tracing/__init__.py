"""Running a program on its data with symbols for its parameters, to find its target's terms."""
