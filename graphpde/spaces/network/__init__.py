"""The spaces on a network, whose edges can be condensed to their ends."""
