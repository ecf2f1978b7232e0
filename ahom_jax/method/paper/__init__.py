"""What Zhu, Han and Jiang published: SARp, ACCS, ATN, and the loop that joins them."""
