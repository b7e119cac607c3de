#!/usr/bin/env python3
"""Writes packaging/idle.ld, which lists the code that a plain gateway runs.

It builds a release binary with its symbols, runs it under valgrind, and finds each function that ran
in the linker's map. It needs valgrind, binutils, and lld, which Rust uses on x86-64 Linux.
"""

import bisect
import json
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
# The daemon does its rounds of upkeep every 5 seconds.
IDLE_SECONDS = 12
HEADER = """\
/* The code that a plain gateway runs, gathered so that little else is mapped with it.
   packaging/trace_idle.py writes this file. A stale line costs only some memory. */
"""


class Section(NamedTuple):
    """The code of one function, or of one file of assembly."""

    start: int
    file: str
    name: str

    def rule(self, *, keeps_hash: bool) -> str:
        """Names it in a linker script. The hash tells one instance of a generic from the others."""
        if member := self.name == ".text" and re.search(r"\([0-9a-f]{16}(-.*)\)$", self.file):
            return f"*:*{member[1]}(.text)"
        name = re.sub(r"(?<=Cs)[0-9A-Za-z]{8,12}(?=_)|\.\d+$", "*", self.name)
        name = name if keeps_hash else re.sub(r"(?<=17h)[0-9a-f]{16}E.*", "*", name)
        return f"*({name})"


def build() -> tuple[Path, Path]:
    """Returns the binary and the linker's map."""
    command = "cargo rustc --locked --release --bin awalad --message-format json -- -C strip=none"
    output = subprocess.check_output(command.split(), cwd=ROOT, text=True)
    lines = map(json.loads, output.splitlines())
    ours = [line for line in lines if str(ROOT) in line.get("package_id", "")]
    binary = next(line["executable"] for line in ours if line.get("executable"))
    folder = next(line["out_dir"] for line in ours if "out_dir" in line)
    return Path(binary), Path(folder) / "layout.map"


@contextmanager
def serving(command: list[str]) -> Iterator[int]:
    """Runs the daemon, and gives its process id once it serves."""
    # With this set, the daemon does not execute itself again, which would leave valgrind behind.
    environment = {**os.environ, "AWALAD_ALLOCATOR_TUNED": "1"}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as daemon:
        if not any("serving PoWeb" in line for line in daemon.stderr or []):
            raise SystemExit("the daemon did not start")
        try:
            yield daemon.pid
        finally:
            daemon.terminate()
            daemon.communicate()


def trace(binary: Path, folder: Path) -> list[set[str]]:
    """Gives the functions that run at the start and in idling, and then those that serve an app."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    config, calls = folder / "awalad.toml", folder / "calls"
    config.write_text(f'data_dir = "{folder}/data"\npoweb.listen = ["http://127.0.0.1:{port}"]\n')
    run = [str(binary), "run", "--config", str(config)]

    def awalad(*words: str) -> None:
        subprocess.check_output([binary, *words, "--config", config])

    # This leaves a gateway that has been used: it has nodes, but no accounts any more.
    with serving(run):
        for name in "one", "two", "three":
            awalad("accounts", "add", name)
        awalad("ping")
    shutil.rmtree(folder / "data/messages")

    flags = f"--tool=callgrind --demangle=no --compress-strings=no --callgrind-out-file={calls}"
    with serving(["valgrind", *flags.split(), *run]) as process:
        dump = ["callgrind_control", "--dump", str(process)]
        # A monitor may check that the port is open.
        socket.create_connection(("127.0.0.1", port)).close()
        time.sleep(IDLE_SECONDS)
        subprocess.check_output(dump)
        awalad("ping")
        awalad("status")
        subprocess.check_output(dump)
    dumps = [Path(f"{calls}.{number}").read_text() for number in (1, 2)]
    return [set(re.findall(r"^fn=([^'\n]+)", text, re.MULTILINE)) for text in dumps]


def read_sections(linker_map: Path) -> list[Section]:
    pattern = r"^ *([0-9a-f]+) +\S+ +\S+ +\S+ +(\S+):\((\.text[^)]*)\)$"
    found = re.findall(pattern, linker_map.read_text(), re.MULTILINE)
    return sorted(Section(int(start, 16), file, name) for start, file, name in found)


def main() -> None:
    binary, linker_map = build()
    with tempfile.TemporaryDirectory() as folder:
        stages = trace(binary, Path(folder))
    listing = subprocess.check_output(["nm", "--defined-only", binary], text=True)
    symbols = [(int(line.split()[0], 16), line.split()[-1]) for line in listing.splitlines()]
    sections = read_sections(linker_map)
    starts = [section.start for section in sections]
    instances = Counter(section.rule(keeps_hash=False) for section in sections)

    rules: list[str] = []
    generics = set()
    for names in stages:
        ran = {sections[bisect.bisect(starts, at) - 1] for at, name in symbols if name in names}
        shared = {section for section in ran if instances[section.rule(keeps_hash=False)] > 1}
        rules += sorted(section.rule(keeps_hash=section in shared) for section in ran)
        generics |= {section.rule(keeps_hash=False) for section in shared}
    # Another toolchain or version gives other hashes. These lines then still gather the functions.
    rules += sorted(generics)

    body = "".join(f"{rule}\n" for rule in dict.fromkeys(rules) if rule != "*(.text)")
    script = f"{HEADER}SECTIONS {{ .text.idle : {{\n{body}}} }} INSERT BEFORE .text;\n"
    (ROOT / "packaging/idle.ld").write_text(script)


if __name__ == "__main__":
    main()
