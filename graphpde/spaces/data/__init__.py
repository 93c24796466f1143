"""What users give as data, turned into arrays."""
