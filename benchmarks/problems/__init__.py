"""The problems that the tables and the tests solve."""
