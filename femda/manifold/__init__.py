"""The parametrised PDE: its declaration, its solves, and their reduction to a background."""
