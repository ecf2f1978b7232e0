"""Primal-dual interior steps, after Wächter and Biegler (2006), on the condensed system."""
