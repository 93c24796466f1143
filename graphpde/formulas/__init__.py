"""Formulas that users write as text: their grammar, their derivatives, and how they are computed.

A formula's text is parsed into a tree, and the tree is turned into a list of arithmetic
operations. The text itself is never run, and no source code is made from it.
"""
