"""Descent to a stationary point: a model, a SARp step from it, then a quasi-Newton run."""
