"""The lowest few solutions but 0, of any Morse index.

The searches of `solve` give the minima and the lowest saddles. An *exploration* of a small mesh
adds what Newton's method reaches from *guesses*, and the *collection* finishes and verifies them.
"""
