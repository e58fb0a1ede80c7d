"""Fields that are derived from the state, such as stress, and their peaks."""
