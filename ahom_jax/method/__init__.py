"""The algorithm: a file for each ingredient, and the loop that joins them."""
