"""Wording that several set-up errors share."""

HOW_TO_INSTALL = (
    "Use conda-forge's fenics-dolfinx=0.11 (docker/environment.yml in the nmom-fem checkout) or "
    'the image dolfinx/dolfinx:v0.11.0. Without conda, on x86-64 Linux, pip install ".[wheels]" '
    "in the checkout brings a third party's build."
)
HOW_TO_INSTALL_GMSH = "With conda, install python-gmsh; otherwise run pip install gmsh."


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__
