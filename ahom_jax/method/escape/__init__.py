"""The search for a lower point from a stationary one: rays, and a scan of f along each."""
