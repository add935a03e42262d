"""`rfs web`: the page in a real browser, and whom the server lets in."""

import contextlib
import json
import os
import re
import signal
import socket
import subprocess
from urllib.parse import urlsplit

import pytest
from selenium import webdriver
from selenium.webdriver.chrome.service import Service

from support.harness import MIB, RFS, Child, as_user, libc, run, wait_until
from support.watching import repeating, request, serving

CLONE_NEWNET = 0x40000000
NOBODY = 65534

# Each name, and how the page shows it.
AWKWARD = {
    b"<img src=x onerror=alert(1)>": "<img src=x onerror=alert(1)>",
    b"<script>document.title='taken'<\\script>": "<script>document.title='taken'<\\x5cscript>",
    b"\"'><svg onload=alert(2)>": "\"'><svg onload=alert(2)>",
    b"&lt;b&gt; a+b 100%25 ?x=1&from=2#top": "&lt;b&gt; a+b 100%25 ?x=1&from=2#top",
    b"javascript:alert(3)": "javascript:alert(3)",
    b"two\nlines \xff": "two\\x0alines \\xff",
    "\u202egnp.exe  \u00e9".encode(): "\u202egnp.exe  \u00e9",
}


class Page(webdriver.Chrome):
    def __init__(self):
        options = webdriver.ChromeOptions()
        options.binary_location = "/usr/bin/chromium"
        for argument in (
            "--headless",
            "--no-sandbox",  # the tests run as root
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--window-size=1280,1000",
        ):
            options.add_argument(argument)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        options.ignore_local_proxy_environment_variables()
        super().__init__(service=Service("/usr/bin/chromedriver"), options=options)

    def texts(self, selector):
        """Read in one step, since the page keeps replacing its elements."""
        script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)"
        return self.execute_script(script, selector)

    def await_text(self, selector, words):
        wait_until(
            lambda: any(words in text for text in self.texts(selector)),
            what=f"{words!r} in {selector}",
        )

    def press(self, selector, index):
        script = "document.querySelectorAll(arguments[0])[arguments[1]].click()"
        self.execute_script(script, selector, index)

    def follow(self, name):
        wait_until(lambda: name in self.texts("#files a"), what=f"a link to {name!r}")
        self.press("#files a", self.texts("#files a").index(name))
        wait_until(lambda: self.texts("#crumbs a")[-1] == name, what=f"the page of {name!r}")


@pytest.fixture(scope="module")
def browser():
    with Page() as page:
        yield page


@pytest.fixture
def page(browser):
    browser.get_log("browser")
    yield browser
    browser.get("about:blank")


@pytest.fixture
def url(shared_cluster):
    with serving(shared_cluster, "web", "--port", 0) as address:
        yield address


def test_the_page_shows_the_ring_cells_and_throughput(page, url, shared_cluster, folder):
    status = shared_cluster.status()
    data = os.urandom(MIB)
    with repeating(lambda number: (folder / str(number % 4)).write_bytes(data)):
        page.get(url)
        page.await_text("#busy-directories td", f"/{folder.name}")
        wait_until(lambda: not page.texts(".legend span")[3].startswith("written 0 B"))
    page.await_text("#verdict", "All is well")

    assert len(page.texts("#plots polyline")) == 6
    shares = dict(text.split("%")[0].split(": ") for text in page.texts("#ring .share"))
    assert {name: float(share) for name, share in shares.items()} == pytest.approx(
        {server["name"]: server["primaries"] / 10.24 for server in status["metaservers"]}, abs=0.06
    )
    assert sorted(page.texts("#ring .chunkserver")) == [f"chunk-{n}: up" for n in (1, 2, 3)]
    rows = page.texts("#cells td:first-child")
    for server in status["chunkservers"]:
        above = rows[: rows.index(server["name"])]
        assert [name for name in above if name.startswith("meta")][-1] == server["cell"]

    loaded = page.execute_script("return performance.getEntriesByType('resource').map(e => e.name)")
    assert loaded and all(address.startswith(url) for address in loaded)
    assert page.get_log("browser") == []


def test_names_that_look_like_markup_stay_text(page, url, folder):
    for name in AWKWARD:
        directory = folder / os.fsdecode(name)
        directory.mkdir()
        (directory / os.fsdecode(name)).write_bytes(b"small")
    (folder / "link").symlink_to("</td><h1>target</h1>")
    page.get(f"{url}#/{folder.name}")
    page.await_text("#files td", "link → </td><h1>target</h1>")
    assert set(page.texts("#files a")) == {*AWKWARD.values(), "link"}

    for shown in AWKWARD.values():
        page.follow(shown)
        page.follow(shown)
        page.await_text("#files td", "inline")
        assert page.texts("#crumbs a") == ["root", folder.name, shown, shown]
        page.press("#crumbs a", 1)
        page.await_text("#files a", "link")
    busy = folder / os.fsdecode(next(iter(AWKWARD)))
    with repeating(lambda number: (busy / str(number)).touch()):
        page.await_text("#busy-directories td", busy.name)
        assert page.texts("img, body script, main h1, [onload], [onerror]") == []
    assert page.title == "RFS" and page.get_log("browser") == []


def test_the_explorer_shows_where_copies_are(page, url, folder):
    run(RFS, "copies", folder, 2)
    (folder / "large").write_bytes(os.urandom(MIB))
    for number in range(250):
        os.mknod(folder / f"empty-{number}")
    (located,) = json.loads(run(RFS, "locate", folder / "large", "--json").stdout)["ranges"]
    holders = sorted(copy["server"] for copy in located["copies"])

    page.get(f"{url}#/{folder.name}")
    wait_until(lambda: len(page.texts("#files a")) == 200)
    page.find_element("id", "more").click()
    wait_until(lambda: sorted(page.texts("#files a")) == sorted(os.listdir(folder)))
    assert page.texts("#files td:nth-child(5) .chip") == holders and len(holders) == 2
    page.follow("large")
    assert sorted(page.texts("#files .chip")) == holders
    page.get(f"{url}#/{folder.name}/missing")
    page.await_text("#about", "no such file")


def test_the_page_follows_a_repair_and_a_failure(page, cluster):
    mount = cluster.mount()
    cluster.rfs("node", "mode", "chunk-1", "read-only")
    run(RFS, "copies", mount, 2)
    (mount / "file").write_bytes(os.urandom(MIB))
    with serving(cluster, "web", "--port", 0, "--token", "open-sesame") as address:
        page.get(f"{address}?token=open-sesame")
        run(RFS, "copies", mount, 3)
        page.await_text("#repair", "1 slice to go")
        cluster.rfs("node", "mode", "chunk-1", "read-write")
        page.await_text("#repair", "nothing to repair")
        page.await_text("#verdict", "All is well")

        cluster["chunk-1"].kill()
        page.await_text("#ring .chunkserver.bad", "chunk-1: down")
        page.await_text("#findings .problem", "chunk-1")
        page.await_text("#verdict.bad", "problem")
        page.await_text("#repair", "waiting for 1 chunkserver")
    page.await_text("#verdict", "No news from rfs web")


def test_the_page_claims_nothing_that_it_does_not_know(page, cluster):
    words = [RFS, "web", "-c", cluster.conf, "--port", "0"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as web:
        try:
            page.get(web.stdout.readline().split()[1])
            page.await_text("#verdict.good", "All is well")
            web.send_signal(signal.SIGSTOP)
            page.await_text("#verdict.bad", "No news from rfs web since")
            web.send_signal(signal.SIGCONT)

            for name in ("meta-1", "meta-2", "chunk-1"):
                cluster[name].kill()
            page.await_text("#cluster", "2 of 3 chunkservers up")
            page.await_text("#moves", "not known")
            cluster.kill_all()
            page.await_text("#plots", "No server answers")
        finally:
            web.kill()


def test_without_a_token_only_its_own_user_gets_in_and_only_by_a_loopback_name(url):
    port = urlsplit(url).port
    assert url == f"http://127.0.0.1:{port}/"
    for path in ("", "api/status", "api/activity", "api/files?path=/", "metrics"):
        assert request(url + path, Host=f"localhost:{port}")[0] == 200
        assert as_user(NOBODY, request, url + path)[0] == 403
        for name in ("rebound.example", f"127.0.0.1.rebound.example:{port}", "localhost.example"):
            assert request(url + path, Host=name)[0] == 403


def test_it_changes_nothing_and_bears_wrong_requests(url):
    for method in ("POST", "PUT", "DELETE"):
        assert request(url + "api/files?path=/", method)[0] == 405
    for path, status in [
        ("../rfs.conf", 404),
        ("api/files?path=/nowhere", 404),
        ("api/files?path=/a%00b", 400),
        ("api/files?path=/" + "x" * 5000, 400),
        ("api/files?path=/&from=-1", 400),
    ]:
        assert request(url + path)[0] == status, path
    for words in (b"\0\xff\r\n\r\n", b"GET /api/activity HTTP/1.1\r\n\r\n", b"GET /" + bytes(MIB)):
        with socket.create_connection(("127.0.0.1", urlsplit(url).port)) as connection:
            with contextlib.suppress(ConnectionError):
                connection.sendall(words)
    assert request(url, "HEAD") == (200, "")


def test_it_serves_again_after_more_connections_than_it_takes(url):
    port, takes = urlsplit(url).port, 256  # CONNECTIONS_MAX in cli/web/http.c

    def not_accepted():
        return int(run("ss", "-Hltn", f"sport = :{port}").stdout.split()[1])

    with contextlib.ExitStack() as stack:
        for _ in range(300):
            stack.enter_context(socket.create_connection(("127.0.0.1", port)))
        wait_until(lambda: not_accepted() <= 300 - takes, what="it to take as many as it will")
        # Frozen, it finds them all closed at once, and no later event wakes it.
        listener = run("ss", "-Hltnp", f"sport = :{port}").stdout
        server = int(re.search(r"pid=(\d+)", listener)[1])
        os.kill(server, signal.SIGSTOP)
    os.kill(server, signal.SIGCONT)
    assert request(url)[0] == 200


def test_it_stops_cleanly_while_requests_wait_for_the_cluster(shared_cluster):
    with contextlib.ExitStack() as stack, serving(shared_cluster, "web", "--port", 0) as address:
        assert request(address + "api/activity")[0] == 200
        for daemon in shared_cluster.metaservers:
            daemon.freeze()
            stack.callback(daemon.thaw)
        for path in ("api/status", "api/status", "api/files", "metrics"):
            connection = socket.create_connection(("127.0.0.1", urlsplit(address).port))
            stack.enter_context(connection).sendall(f"GET /{path} HTTP/1.0\r\n\r\n".encode())
        assert request(address)[0] == 200
    shared_cluster.await_whole()


def test_a_token_lets_other_users_in(shared_cluster, tmp_path):
    token = tmp_path / "token"
    token.write_text("open-sesame\n")
    done = shared_cluster.rfs("web", "--port", 0, "--token-file", token, check=False)
    assert done.returncode == 1 and "open to other users" in done.stderr

    token.chmod(0o600)
    with serving(shared_cluster, "web", "--port", 0, "--token-file", token) as address:
        assert as_user(NOBODY, request, address + "api/files?token=open-sesame")[0] == 200
        assert request(address + "metrics", Authorization="Bearer open-sesame")[0] == 200
        for wrong in ("", "?token=", "?token=open", "?token=open-sesame2"):
            assert request(address + "api/files" + wrong)[0] == 401
        taken = shared_cluster.rfs("web", "--listen", urlsplit(address).netloc, check=False)
        assert "Address already in use" in taken.stderr


@pytest.mark.parametrize("listen", ["192.0.2.1:7080", "0.0.0.0", ":7080", "[::]:7080", "::1"])
def test_off_loopback_it_makes_a_token(shared_cluster, listen):
    def in_a_network_of_its_own():
        assert libc.unshare(CLONE_NEWNET) == 0
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        subprocess.run(["ip", "address", "add", "192.0.2.1/32", "dev", "lo"], check=True)
        with serving(shared_cluster, "web", "--listen", listen) as address:
            if listen == "::1":
                assert address == "http://[::1]:7080/" and request(address)[0] == 200
                assert as_user(NOBODY, request, address)[0] == 403
            else:
                assert request("http://192.0.2.1:7080/")[0] == 401
                assert request(f"http://192.0.2.1:7080/?{urlsplit(address).query}")[0] == 200

    Child(in_a_network_of_its_own).result()
