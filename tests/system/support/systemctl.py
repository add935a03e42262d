#!/usr/bin/python3
"""Stands in for systemctl on a test's machines, where systemd does not run.

It runs an installed unit's own commands, as its user and with a NOTIFY_SOCKET, waits for READY=1,
and heeds Restart=on-failure. It applies no sandbox. Each unit has its files in /run/units.
"""

import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

STATE = Path("/run/units")


def read_unit(name):
    """Gives {key: value}, with the specifiers filled in."""
    template, at, instance = name.partition("@")
    folders = ("/usr/local/lib/systemd/system", "/lib/systemd/system")
    path = next(p for f in folders if (p := Path(f, f"{template}{at}.service")).exists())
    text = path.read_text().replace("%i", instance).replace("%f", "/" + instance.replace("-", "/"))
    return dict(re.findall(r"^(\w+)=(.*)", text, re.MULTILINE))


def launch(name, unit, key):
    variables = {"PATH": "/usr/sbin:/usr/bin", "NOTIFY_SOCKET": str(STATE / f"{name}.notify")}
    file = Path(unit.get("EnvironmentFile", "").lstrip("-"))
    for line in shlex.split(
        unit.get("Environment", "") + "\n" + (file.read_text() if file.is_file() else "")
    ):
        variables.update([line.split("=", 1)])
    words = [
        re.sub(r"\$\{(\w+)\}", lambda found: variables[found[1]], word)
        for word in unit[key].lstrip("-").split()
    ]
    with open(STATE / f"{name}.log", "a") as log:
        user = {"user": unit.get("User"), "group": unit.get("Group"), "extra_groups": []}
        return subprocess.Popen(words, env=variables, cwd="/", stdout=log, stderr=log, **user)


def supervise(name):
    unit = read_unit(name)
    assert (unit["Type"], unit["Restart"]) == ("notify", "on-failure")
    notices = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    notices.bind(str(STATE / f"{name}.notify"))
    notices.settimeout(0.05)
    (STATE / f"{name}.notify").chmod(0o666)
    if "StateDirectory" in unit:
        Path("/var/lib", unit["StateDirectory"]).mkdir(exist_ok=True)
        shutil.chown(Path("/var/lib", unit["StateDirectory"]), unit["User"], unit["Group"])
    while True:
        if "ExecStartPre" in unit:
            assert launch(name, unit, "ExecStartPre").wait() == 0 or unit["ExecStartPre"][0] == "-"
        main = launch(name, unit, "ExecStart")
        (STATE / f"{name}.pid").write_text(str(main.pid))
        while main.poll() is None:
            try:
                if b"READY=1" in notices.recv(4096).split():
                    (STATE / f"{name}.ready").touch()
            except TimeoutError:
                pass
        (STATE / f"{name}.ready").unlink(missing_ok=True)
        if main.returncode == 0:
            (STATE / f"{name}.notify").unlink()
            return
        time.sleep(float(unit["RestartSec"]))


def await_file(path, exists):
    deadline = time.monotonic() + 30
    while path.exists() != exists:
        if time.monotonic() > deadline:
            sys.exit(f"{path.stem} timed out:\n{path.with_suffix('.log').read_text()}")
        time.sleep(0.02)


def start(names):
    STATE.mkdir(exist_ok=True)
    for name in names:
        with open(STATE / f"{name}.log", "a") as log:
            command = [sys.executable, __file__, "supervise", name]
            subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    for name in names:
        await_file(STATE / f"{name}.ready", True)


def kill(names, number):
    for name in names:
        os.kill(int((STATE / f"{name}.pid").read_text()), number)


def stop(names):
    kill(names, signal.SIGTERM)
    for name in names:
        await_file(STATE / f"{name}.notify", False)


match sys.argv[1:]:
    case ["supervise", name]:
        supervise(name)
    case ["enable", "--now", *names] | ["start", *names]:
        start(names)
    case ["stop", *names]:
        stop(names)
    case ["restart", *names]:
        stop(names)
        start(names)
    case ["kill", "--signal=KILL", *names]:
        kill(names, signal.SIGKILL)
    case _:
        sys.exit(f"this stand-in cannot {sys.argv[1:]}")
