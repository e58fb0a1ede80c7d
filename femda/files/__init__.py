"""Reading and writing: models, meshes, readings and fields."""
