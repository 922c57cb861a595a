"""Where the iteration begins: a start that is given, or the `Starts` that the search proposes."""
