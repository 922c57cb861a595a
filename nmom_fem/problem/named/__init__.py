"""The equations that have names: each is a short list of terms."""
