"""The methods, and their interface to the driver."""
