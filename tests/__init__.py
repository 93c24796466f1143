"""The tests, in folders named as the layers of graphpde are.

They are packages, so that ``io`` hides no standard module and two files may have the same name.
"""
