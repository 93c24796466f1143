"""Edge lists and tables of vertices, as people really save them."""
