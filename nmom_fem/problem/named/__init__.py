"""The equations that have names, and the family that they belong to."""
