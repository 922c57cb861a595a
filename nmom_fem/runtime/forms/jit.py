"""The only way in which the package compiles forms and expressions."""

import platform
import sysconfig
from functools import cache
from pathlib import Path
from typing import Any

import basix
import dolfinx.jit
import ffcx
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl.algorithms.check_arities import ArityMismatch

from nmom_fem.errors import InputError
from nmom_fem.runtime.advice import first_line
from nmom_fem.runtime.forms.flags import C_FLAGS, describe_added_flags
from nmom_fem.runtime.forms.form_cache import MACHINE_FAULTS, add_entry, find_entry
from nmom_fem.runtime.forms.toolchain import require_compiler, require_headers
from nmom_fem.runtime.parallel import Array, anywhere, shared_failure

type Source = ufl.Form | tuple[ufl.core.expr.Expr, Array]


def compile_form(form: ufl.Form, *, diagonal: bool = False) -> fem.Form:
    """Compile a form, or only the diagonal of a bilinear one. Collective on its mesh."""
    part, form = ("diagonal", _diagonal_blocks(form)) if diagonal else ("full", form)
    entry = _cached(form, _key(form, part), part, form.ufl_domains()[0].ufl_cargo().comm)
    return fem.form(form, dtype=np.float64, jit_comm=MPI.COMM_SELF, **_options(part, entry))


def compile_expression(
    expression: ufl.core.expr.Expr, points: Array, comm: MPI.Comm
) -> fem.Expression:
    """Compile an expression for points of the reference cell, one a row. Collective."""
    points = np.atleast_2d(points)
    source = (ufl.as_ufl(expression), points)
    # FFCx tells point sets apart by their printed form, which is rounded and abridged.
    key = _key(source, "full", points.tobytes().hex())
    entry = _cached(source, key, "full", comm)
    return fem.Expression(*source, comm=MPI.COMM_SELF, dtype=np.float64, **_options("full", entry))


def _diagonal_blocks(form: ufl.Form) -> ufl.Form:
    """Drop the couplings now: FFCx does, and DOLFINx would hand it their coefficients still."""
    blocks = ufl.extract_blocks(form, replace_argument=False)
    if isinstance(blocks, ufl.Form):
        return form
    kept = [row[k] for k, row in enumerate(blocks) if row[k] is not None]
    return ufl.Form([integral for block in kept for integral in block.integrals()])


def _ffcx_options(part: str) -> dict[str, Any]:
    # By default FFCx rounds table entries within 1e-6 of 0 or ±1, which shows in the energy.
    return {"table_rtol": 1e-12, "table_atol": 1e-13, "part": part, "scalar_type": np.float64}


def _options(part: str, folder: Path) -> dict[str, Any]:
    jit_options = {"cache_dir": folder, "cffi_extra_compile_args": [*C_FLAGS], "cffi_debug": False}
    return {"form_compiler_options": _ffcx_options(part), "jit_options": jit_options}


def _key(source: Source, part: str, detail: str = "") -> str:
    settings = _build_settings(part) + describe_added_flags()
    return ffcx.naming.compute_signature([source], settings + detail)


@cache
def _build_settings(part: str) -> str:
    """Everything but the form that shapes its library or decides where it can be loaded."""
    options = sorted(ffcx.get_options(_ffcx_options(part)).items())
    python = sysconfig.get_config_vars("SOABI", "CFLAGS")
    return repr((options, C_FLAGS, python, platform.libc_ver(), basix.__version__, ufl.__version__))


def _cached(source: Source, key: str, part: str, comm: MPI.Comm) -> Path:
    """Compile the source unless it is cached, and return the folder to load it from."""
    entry = find_entry(key)
    if anywhere(comm, entry is None):
        # Rank 0 goes first. The others build only if they do not see its file system.
        for my_turn in (comm.rank == 0, comm.rank != 0):
            with shared_failure(comm):
                if my_turn:
                    entry = find_entry(key) or _build(source, key, part)
    assert entry is not None
    return entry


def _build(source: Source, key: str, part: str) -> Path:
    def compile_into(folder: Path) -> None:
        try:
            dolfinx.jit.ffcx_jit(MPI.COMM_SELF, source, **_options(part, folder))
        except MACHINE_FAULTS:
            raise
        except (Exception, ArityMismatch) as error:
            raise InputError(f"The form cannot be compiled: {first_line(error)}") from error

    require_compiler()
    require_headers()
    return add_entry(key, compile_into)
