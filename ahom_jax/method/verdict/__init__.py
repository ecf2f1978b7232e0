"""What the arithmetic can tell apart, and the certificate that rests on it."""
