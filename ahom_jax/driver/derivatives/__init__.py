"""Derivatives at a solution: those of the solution itself, and the inverse Hessian."""
