"""A module for each table. Its docstring says what it measures, and `main` prints it."""
