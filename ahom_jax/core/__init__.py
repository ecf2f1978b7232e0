"""Vectors, random draws, loops and the objective: what every layer above builds on."""
