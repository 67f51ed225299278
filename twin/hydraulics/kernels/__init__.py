"""The compiled inner loops. They allocate nothing: `workspace` builds what they work on.

In here a node is numbered by its row, which is its place in the elimination order.
"""
