"""What kind of point was found: a test for each order, the certificate and the status."""
