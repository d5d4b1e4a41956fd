"""The method for records of several fields."""
