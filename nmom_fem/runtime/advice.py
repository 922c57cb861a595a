"""Wording that several set-up errors share."""

HOW_TO_INSTALL = (
    'On x86-64 Linux, run pip install ".[wheels]" in the nmom-fem checkout. Elsewhere, use '
    "conda-forge's fenics-dolfinx=0.11 (docker/environment.yml) or the image "
    "dolfinx/dolfinx:v0.11.0."
)


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__
