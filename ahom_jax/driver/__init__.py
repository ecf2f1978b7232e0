"""From what a user passes to a compiled run of the loop, and back."""
