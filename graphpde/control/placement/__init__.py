"""Choose a few vertices to control from many candidates."""
