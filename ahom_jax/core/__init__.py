"""Vectors, the box, random draws, loops and the objective: what every layer above builds on."""
