"""The only code that calls a user's function or reads data."""
