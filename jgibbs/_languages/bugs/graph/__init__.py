"""A script and its data as a graph of elements, worked out in NumPy for all the turns of a loop at once.

A relation's *rows* are the turns of its loops. Bound to them it is a `Statement`, whose expressions are `Node`s.
"""
