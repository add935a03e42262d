"""`rfs status`, `rfs top`, the metrics, the logs, and what every command has in common."""

import json
import os
import re
import socket
import subprocess
from pathlib import Path
from urllib.parse import quote, urlsplit

import pytest

from support.callers import add_key
from support.harness import MIB, RFS, SOURCE, outlast, run, wait_until
from support.librfs import Library
from support.watching import metrics, on_terminal, repeating, request, serving

PROMETHEUS = SOURCE / "examples" / "prometheus"
UNPACKED = SOURCE / "build-tools" / "prometheus" / "usr" / "bin"  # by ./dev

# Commands that only act. Each of the others must have --json.
ACTIONS = {
    "yank",
    "paste",
    "append",
    "punch",
    "concat",
    "copy",
    "txn",
    "restore",
    "init",
    "up",
    "down",
    "mount",
    "node",
    "rebuild",
    "keygen",
    "web",
}


def tool(name):
    return UNPACKED / name if UNPACKED.exists() else name


def top(cluster, *arguments):
    return json.loads(cluster.rfs("top", "--json", "--interval", 0.5, *arguments).stdout)


def total(series, name, *labels):
    return sum(
        value
        for key, value in series.items()
        if key.partition("{")[0] == name and all(label in key for label in labels)
    )


def test_every_command_has_an_example_and_json_if_it_reports():
    names = re.findall(r"^  ([\w-]+) ", run(RFS, "--help").stdout, re.MULTILINE)
    assert {"status", "top", "web", "metrics"} <= set(names)
    for name in names:
        text = run(RFS, name, "--help").stdout
        assert run(RFS, "help", name).stdout == text
        example = re.search(rf"^Example:\n  .*\brfs {name}\b(.*)", text, re.MULTILINE)
        assert example, name
        for option in re.findall(r" (--[\w-]+)", example[1]):
            assert re.search(rf"^  (-\w, )?{option}\b", text, re.MULTILINE), (name, option)
        assert name in ACTIONS or "--json" in text, name
        assert run(RFS, name, "--no-such-option", check=False).returncode == 2, name


def test_reports_are_json(shared_cluster, folder):
    (folder / "file").write_text("text")
    for name in ("status", "fsck", "scrub", "clients", "tune", "top", "metrics"):
        assert json.loads(shared_cluster.rfs(name, "--json").stdout), name
    for name in ("copies", "locate"):
        assert json.loads(run(RFS, name, folder / "file", "--json").stdout), name


def test_long_commands_show_progress_on_a_terminal(shared_cluster):
    assert re.search(r"\d+ of 1024 partitions", on_terminal(shared_cluster, "fsck"))
    assert "of 3 chunkservers at work" in on_terminal(shared_cluster, "scrub")


def test_top_names_the_busiest_directory_and_client(shared_cluster, folder):
    busy = folder / "deep" / "\x1b[2Jbusy"
    busy.mkdir(parents=True)
    shown = f"/{folder.name}/deep/\\x1b[2Jbusy"
    with repeating(lambda number: (busy / str(number)).touch()):
        report = top(shared_cluster)
        text = shared_cluster.rfs("top", "--interval", "200ms").stdout
        screen = on_terminal(shared_cluster, "top", "-d", "0.1", quit_after=shown)

    assert report["directories"][0]["path"] == shown
    client = report["clients"][0]
    assert client["id"] in os.getxattr(folder, "rfs.counters").decode()
    assert client["host"] == socket.gethostname()
    create = next(method for method in report["methods"] if method["method"] == "create")
    assert 0 < create["p50_seconds"] <= create["p99_seconds"] and create["calls_per_second"] > 0
    assert sum(server["calls"] for server in report["servers"]) == report["calls"]
    assert shown in text and "create" in text and "\x1b" not in text
    assert screen.endswith("\x1b[?1049l")

    busy.rename(folder / "moved")
    with repeating(lambda number: (folder / "moved" / "0").chmod(0o600 + number % 2)):
        assert top(shared_cluster)["directories"][0]["path"] == f"/{folder.name}/moved"


def test_top_counts_fetches_by_their_directory(shared_cluster, folder):
    with (
        Library(shared_cluster.conf) as library,
        repeating(lambda number: library("fetch", f"/{folder.name}/absent-{number}", 100)),
    ):
        report = top(shared_cluster)
    assert report["methods"][0]["method"] == "fetch"
    assert report["directories"][0]["path"] == f"/{folder.name}"


def test_top_shows_throughput_and_then_calm(shared_cluster, folder):
    data = os.urandom(2 * MIB)
    with repeating(lambda _: (folder / "file").write_bytes(data)):
        wait_until(lambda: top(shared_cluster)["written_bytes_per_second"] > 0)
    wait_until(lambda: top(shared_cluster)["calls"] == 0)
    lines = shared_cluster.rfs("top", "--json", "-n", 2, "-d", 0.1).stdout.splitlines()
    assert [len(json.loads(line)["servers"]) for line in lines] == [6, 6]


@pytest.mark.parametrize("wrong", [["-d", "0"], ["-d", "soon"], ["--rows", "0"], ["-n", "-2"]])
def test_top_refuses_wrong_numbers(wrong):
    done = run(RFS, "top", *wrong, check=False)
    assert done.returncode == 2 and "takes a number" in done.stderr


def test_successors_answer_a_limited_key_over_encrypted_links(make_cluster):
    """A change that the primary answers takes two acks, and one with a lost receipt a repeat."""
    cluster = make_cluster(settings={"encryption": "always"})
    (cluster.mount() / "in").mkdir()
    mount = cluster.mount(f"key={add_key(cluster, '--subtree', '/in')}")
    before = metrics(cluster)
    for number in range(200):
        os.mknod(mount / str(number))
    after = metrics(cluster)

    def served(method):
        name, label = "rfs_request_duration_seconds_count", f'method="{method}"'
        return total(after, name, label) - total(before, name, label)

    assert 200 <= served("create") < 220
    assert 0 < served("ack") < served("append") * 0.9


def test_metrics_count_what_was_done(shared_cluster, folder, other_folder):
    before = metrics(shared_cluster)

    def grown(name, *labels):
        return total(metrics(shared_cluster), name, *labels) - total(before, name, *labels)

    for number in range(49):
        os.mknod(folder / str(number))
    (folder / "large").write_bytes(os.urandom(8 * MIB))
    (other_folder / "large").read_bytes()
    creates = ('method="create"', 'caller="client"')
    assert 50 <= grown("rfs_request_duration_seconds_count", *creates) < 60  # with any retries
    assert 50 <= grown("rfs_request_duration_seconds_bucket", *creates, 'le="+Inf"') < 60
    assert 8 * MIB <= grown("rfs_data_received_bytes_total", 'caller="client"') < 24 * MIB
    reads = ("rfs_data_sent_bytes_total", 'method="chunk_read"')
    wait_until(lambda: grown("rfs_local_read_bytes_total") + grown(*reads) >= 8 * MIB)


def test_promtool_accepts_the_metrics_and_the_alerts(shared_cluster, folder):
    text = shared_cluster.rfs("metrics").stdout
    run(tool("promtool"), "check", "metrics", input=text)
    with serving(shared_cluster, "metrics", "--port", 0) as url:
        run(tool("promtool"), "check", "metrics", input=request(url)[1])
        assert request(url.replace("/metrics", "/api/files"))[0] == 404
    run(tool("promtool"), "check", "config", "--syntax-only", PROMETHEUS / "prometheus.yml")
    run(tool("promtool"), "check", "rules", PROMETHEUS / "alerts.yml")
    run(tool("promtool"), "test", "rules", Path(__file__).with_name("alert_cases.yml"))

    alerts = (PROMETHEUS / "alerts.yml").read_text()
    cases = Path(__file__).with_name("alert_cases.yml").read_text()
    for name in re.findall(r"\brfs_\w+", alerts):
        assert re.search(rf"^{name}[ {{]", text, re.MULTILINE), name
    for name in re.findall(r"alert: (\w+)", alerts):
        assert name in cases, name
    manual = (PROMETHEUS.parents[1] / "docs/reference/metrics.md").read_text()
    for name in re.findall(r"^# TYPE (\w+)", text, re.MULTILINE):
        assert f"`{name}`" in manual, name


@pytest.mark.long
def test_prometheus_scrapes_with_the_example_configuration(shared_cluster, tmp_path):
    token = tmp_path / "token"
    token.touch(0o600)
    token.write_text("open-sesame\n")
    with socket.create_server(("127.0.0.1", 0)) as placeholder:
        address = f"127.0.0.1:{placeholder.getsockname()[1]}"
    with serving(shared_cluster, "metrics", "--port", 0, "--token-file", token) as url:
        config = (PROMETHEUS / "prometheus.yml").read_text()
        config = config.replace("127.0.0.1:7081", urlsplit(url).netloc)
        config = config.replace("/etc/rfs/metrics.token", str(token))
        (tmp_path / "prometheus.yml").write_text(config)
        (tmp_path / "alerts.yml").write_text((PROMETHEUS / "alerts.yml").read_text())
        options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        words = [tool("prometheus"), *options, f"--web.listen-address={address}"]
        with subprocess.Popen(words, cwd=tmp_path) as prometheus:
            try:
                query = f"http://{address}/api/v1/query?query={quote('sum(rfs_server_up)')}"
                wait_until(lambda: run("ss", "-Htln", "src", address).stdout)
                wait_until(lambda: '"6"]' in request(query)[1], timeout=90)
            finally:
                prometheus.terminate()


def test_status_logs_and_metrics_tell_of_a_lost_server(cluster):
    healthy = cluster.rfs("status").stdout
    assert len(healthy.splitlines()) <= 6 and "All is well" in healthy
    assert re.search(r"^chunk-3 +127", cluster.rfs("status", "-v").stdout, re.MULTILINE)

    cluster["chunk-2"].kill()
    log = cluster["meta-1"]
    wait_until(lambda: re.search(r"chunk-2 at \S+ is down: ", log.log))
    done = cluster.rfs("status", check=False)
    assert done.returncode == 1 and len(done.stdout.splitlines()) <= 8
    assert re.search(r"Problem: chunk-2 at .* is down; start it", done.stdout)
    series = metrics(cluster)
    assert series["rfs_whole"] == 0 and total(series, "rfs_server_up") == 5
    assert series['rfs_server_up{kind="chunkserver",server="chunk-2"}'] == 0
    silent = [server["name"] for server in top(cluster)["servers"] if not server["answering"]]
    assert silent == ["chunk-2"]

    outlast(1, "several more tries to reach it")
    cluster.up()
    wait_until(lambda: re.search(r"chunk-2 at \S+ is back", log.log))
    assert len(re.findall(r"chunk-2 at \S+ is (down|back)", log.log)) == 2

    cluster.kill_all()
    done = cluster.rfs("metrics", check=False)
    assert done.returncode == 1 and "\nrfs_reachable 0\n" in done.stdout
