"""Descents from other starts, which are kept only if they end lower."""
