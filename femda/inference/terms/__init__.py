"""The blocks of the state: modes, model error, and errors of the sensors that last."""
