"""The statistical model, which `model.py` writes down. Its parts take arrays and return arrays, and know no mesh."""
