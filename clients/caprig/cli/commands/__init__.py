"""The commands. Each module has `register(app)`, and imports anything slow inside its functions."""
