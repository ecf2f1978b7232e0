"""Descent: a model of f, a SARp step on it, and the secant steps that follow."""
