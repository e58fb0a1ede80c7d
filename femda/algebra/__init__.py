"""Spaces, bases, products and Riesz solves: what has mesh size, in PETSc's objects."""
