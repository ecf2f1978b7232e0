"""Finding the pattern of a function, and deciding whether to use it."""
