"""Result folders: stored states, XDMF and tables."""
