"""Result folders: XDMF, stored states, tables and pictures."""
