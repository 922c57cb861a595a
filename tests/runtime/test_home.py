"""Nothing needs a home folder."""

import json
import os
from pathlib import Path

import pytest
from exact import INTERVAL
from launch import cli, run

from nmom_fem.runtime.forms.form_cache import cache_folder
from nmom_fem.runtime.installation import home

pytestmark = pytest.mark.serial

UNSET = {"XDG_CACHE_HOME": None, "XDG_CONFIG_HOME": None, "MPLCONFIGDIR": None}
DOCTOR = "from nmom_fem.cli.main import main; raise SystemExit(main(['doctor']))"
NO_USER_NAME = "import pwd; pwd.getpwuid = {}.__getitem__; "


@pytest.mark.parametrize(
    ("folder", "prelude"), [(os.devnull, ""), (None, NO_USER_NAME)], ids=["null", "nameless"]
)
def test_the_doctor_compiles_in_a_private_folder(tmp_path, folder, prelude):
    done = run(["-c", prelude + DOCTOR], env=UNSET | {"HOME": folder, "TMPDIR": tmp_path})
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    assert len(list(tmp_path.glob("nmom-fem-home-*/.cache/fenics/nmom-fem/*/*.so"))) == 1


def test_a_solve_draws_its_picture_without_a_word(tmp_path):
    warm_cache = {"XDG_CACHE_HOME": cache_folder().parents[1]}
    env = UNSET | warm_cache | {"HOME": os.devnull, "TMPDIR": tmp_path}
    problem = ["henon", "--p", 3, "--l", 0, "--domain", "interval"]
    done = cli("solve", *problem, "--out", tmp_path / "out", "--json", "--quiet", env=env)
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout)["energy"] == pytest.approx(INTERVAL, rel=1e-6)
    assert (tmp_path / "out/solution.png").is_file()


@pytest.mark.parametrize("closed", [False, True])
def test_only_a_home_that_cannot_be_entered_is_replaced(tmp_path, monkeypatch, closed):
    # Root may enter any folder, so the refusal is played.
    access = os.access
    if closed:
        monkeypatch.setattr(
            os, "access", lambda path, mode: access(path, mode) and (path != tmp_path or not mode)
        )
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path)})
    monkeypatch.setattr(home, "make_private_folder", lambda _: Path("/spare"))
    home.replace_unusable_home()
    moved = {"XDG_CONFIG_HOME": "/spare/.config", "XDG_CACHE_HOME": "/spare/.cache"}
    assert os.environ == {"HOME": str(tmp_path)} | (moved if closed else {})
