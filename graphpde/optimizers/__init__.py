"""The methods that minimize an objective, and the certificate that proves a minimum."""
