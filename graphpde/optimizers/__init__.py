"""The methods that minimize an objective, and the certificate that they have."""
