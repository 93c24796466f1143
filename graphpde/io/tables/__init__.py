"""Read edge lists, tables of vertices and tables of measurements from text and Excel files."""
