"""The shifted solves of a time scheme, and compiled loops over them."""
