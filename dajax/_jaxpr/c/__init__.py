"""A translator from a jaxpr to C99 that needs no heap, and no library but libm.

Each array becomes a function from an index to a scalar expression. Where the index is a constant,
zeros and repeated terms fold away. Where it is a loop's counter, the operations on it fuse.
"""
