"""The built-in problems. Each is a problem module like a user's own."""
