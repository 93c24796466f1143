"""Turn what users give as data into arrays."""
