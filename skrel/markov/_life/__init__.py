"""The remaining life at each row of a record."""
