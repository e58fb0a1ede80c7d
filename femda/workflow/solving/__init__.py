"""The solver in the loop: an ensemble filter, and the identification of parameters."""
