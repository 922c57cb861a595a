"""Solve on two hosts, made of namespaces, that share the result folder but not the form cache."""

import json
import math
import os
import shlex
import uuid
from pathlib import Path

from sandbox import enter_sandbox, require, run, uses_open_mpi, write_script

HOSTS = {"first": "192.0.2.1", "second": "192.0.2.2"}
SOLVE = ("nmom-fem", "solve", "henon", "--p", 3, "--l", 1, "--domain", "disk", "--quiet")
PRIVATE = Path("/run/private")  # the same path on each host, with other files in it

# Takes the place of ssh: [OPTIONS] HOST COMMAND... UCX tells machines apart by their boot_id.
REMOTE_SHELL = f"""#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
exec nsenter --net="/run/netns/$1" unshare --uts --ipc --mount sh -ec '
    hostname "$1"
    mount --bind "/run/hosts/$1" {PRIVATE}
    mount --bind {PRIVATE}/boot_id /proc/sys/kernel/random/boot_id
    mount -t tmpfs none /dev/shm
    shift
    exec sh -c "$*"' sh "$@"
"""
COUNT_NODES = """
from mpi4py import MPI
world = MPI.COMM_WORLD
places = world.gather((MPI.Get_processor_name(), world.Split_type(MPI.COMM_TYPE_SHARED).size))
assert world.rank or places == [("first", 1), ("second", 1)], places
"""


def create_hosts() -> None:
    Path("/run/names").write_text(
        "127.0.0.1 localhost\n" + "".join(f"{address} {host}\n" for host, address in HOSTS.items())
    )
    run("mount", "--bind", "/run/names", "/etc/hosts")
    run("ip", "link", "add", "first", "type", "veth", "peer", "name", "second")
    for host, address in HOSTS.items():
        Path("/run/hosts", host).mkdir(parents=True)
        Path("/run/hosts", host, "boot_id").write_text(f"{uuid.uuid4()}\n")
        run("ip", "netns", "add", host)
        run("ip", "link", "set", host, "netns", host, "name", "eth0")
        run("ip", "-n", host, "address", "add", f"{address}/24", "dev", "eth0")
        for device in ("lo", "eth0"):
            run("ip", "-n", host, "link", "set", device, "up")
    PRIVATE.mkdir()
    write_script(Path("remote-shell"), REMOTE_SHELL)
    os.environ.update(XDG_CACHE_HOME=str(PRIVATE), TMPDIR=str(PRIVATE))


def run_on(hosts: list[str], *command: object) -> str:
    """Start one rank on each of these hosts, from the first."""
    shell, names = Path("remote-shell").resolve(), ",".join(hosts)
    if uses_open_mpi():
        options = ["--prtemca", "plm_ssh_agent", shell, "--host", names, "--bind-to", "none"]
    else:
        options = ["-launcher", "ssh", "-launcher-exec", shell, "-hosts", names]
    words = ["mpirun", *options, "-n", len(hosts), *command]
    return run(shell, hosts[0], shlex.join(map(str, words)))


def solve_on(hosts: list[str], out: str, *options: object) -> float:
    run_on(hosts, *SOLVE, "--out", out, *options)
    result = json.loads(Path(out, "result.json").read_text())
    require(result["converged"] and result["ranks"] == len(hosts), result)
    require(result["morse_index"] == 1, result)
    return result["energy"]


def list_forms(host: str) -> set[str]:
    return {library.parent.name for library in Path("/run/hosts", host).rglob("libffcx_*.so")}


def count_bytes_sent(host: str) -> int:
    (link,) = json.loads(run("ip", "-n", host, "-json", "-stats", "link", "show", "eth0"))
    return link["stats64"]["tx"]["bytes"]


def main() -> None:
    enter_sandbox()
    create_hosts()
    both = list(HOSTS)
    run_on(both, "python3", "-c", COUNT_NODES)

    together = solve_on(both, "together")
    forms, sent = list_forms("second"), count_bytes_sent("second")
    require(forms and forms <= list_forms("first"), "each host should have compiled the forms")
    require(sent > 1e6, f"only {sent} bytes crossed the link")
    print(f"The second host compiled {len(forms)} forms, and sent {sent / 1e6:.0f} MB.")

    alone = solve_on(["second"], "alone")
    restarted = solve_on(["second"], "restarted", "--restart", "together")
    print(f"Energies: {together} on both, {alone} on one, {restarted} restarted on one.")
    for energy in (alone, restarted):
        require(math.isclose(energy, together, rel_tol=1e-9), "the energies differ")
    print("It works on two hosts.")


if __name__ == "__main__":
    main()
