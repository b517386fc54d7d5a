"""Running a method to its end."""
