"""The places where a control lives, and the data and functions on them."""
