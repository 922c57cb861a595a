"""The lowest few solutions."""
