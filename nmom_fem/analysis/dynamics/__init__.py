"""The modes of a solution under an equation of motion, on one level.

With H = E″(u) - μ and the mass matrix M, the heat and the wave equation both lead to H w = λ M w.
Schrödinger's leads to H z = λ Ω z for the real and imaginary parts z, where Ω = i M is skew. The
modes of that on which H is not positive are as many as its negative directions, and every growing
one is among them. They are found first, and what they leave is a symmetric problem again.

Symmetries are taken out before any of this, by restricting the operators to a `Complement`.
"""
