"""Which motions keep a domain or a problem, and what they do to a solution."""
