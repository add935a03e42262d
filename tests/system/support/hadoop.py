"""Runs Hadoop's programs, and its daemons on loopback, from the jars that Maven has fetched."""

import contextlib
import os
import socket
import subprocess
from pathlib import Path
from xml.sax.saxutils import escape

from support.harness import SOURCE, free_port, libc, run, wait_until

CLONE_NEWNET = 0x40000000
PROJECT = SOURCE / "subprojects/hadoop"
JAVA_OPTIONS = (
    "--add-opens=java.base/java.lang=ALL-UNNAMED "
    "--add-exports=java.base/sun.net.dns=ALL-UNNAMED "
    "--add-exports=java.base/sun.net.util=ALL-UNNAMED"
)


# Halves the processor time of a JVM that runs for seconds. The benchmarks do without it.
SHORT_LIVED = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"


def maven(*arguments):
    done = subprocess.run(
        ["mvn", "-B", "-ntp", "package", *arguments],
        cwd=PROJECT,
        env={"MAVEN_OPTS": SHORT_LIVED, **os.environ},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=1200,
        check=False,
    )
    assert done.returncode == 0, done.stdout[-20000:]
    return done.stdout


def free_address():
    return f"127.0.0.1:{free_port()}"


def on_rfs(mount):
    return {
        "fs.defaultFS": "rfs:///",
        "fs.rfs.mount": os.fspath(mount),
        "fs.AbstractFileSystem.rfs.impl": "rfs.hadoop.Rfs",
    }


class Hadoop:
    """A configuration folder, and the programs run with it."""

    def __init__(self, folder, settings):
        self.folder = folder
        self.settings = {
            "hadoop.tmp.dir": folder / "tmp",
            "mapreduce.client.completion.pollinterval": 100,
            "mapreduce.client.progressmonitor.pollinterval": 100,
            **settings,
        }
        self.daemons = []
        folder.mkdir(parents=True)
        (folder / "log4j.properties").write_text((PROJECT / "conf/log4j.properties").read_text())
        (folder / "hosts").write_text(f"127.0.0.1 localhost {socket.gethostname()}\n")
        properties = "".join(
            f"<property><name>{key}</name><value>{escape(str(value))}</value></property>\n"
            for key, value in self.settings.items()
        )
        for name in ("core", "hdfs", "mapred", "yarn"):
            (folder / f"{name}-site.xml").write_text(f"<configuration>{properties}</configuration>")

    def start(self, *arguments, wrapper=(), **options):
        given = os.environ.get("JDK_JAVA_OPTIONS", "")
        environment = {
            **os.environ,
            "HADOOP_CONF_DIR": str(self.folder),
            "HADOOP_CLASSPATH": str(PROJECT / "target/test-classes"),
            "JDK_JAVA_OPTIONS": f"{given} -Djdk.net.hosts.file={self.folder}/hosts",
        }
        command = [*wrapper, PROJECT / "hadoop", *map(str, arguments)]
        return subprocess.Popen(command, env=environment, cwd=self.folder, text=True, **options)

    def run(self, *arguments, wrapper=(), timeout=1200):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with self.start(*arguments, wrapper=wrapper, **pipes) as program:
            try:
                output, errors = program.communicate(timeout=timeout)
            finally:
                program.kill()
        assert program.returncode == 0, f"{arguments}: {output[-4000:]}{errors[-8000:]}"
        return output

    def daemon(self, address, *arguments):
        """Starts it, and waits until it listens."""
        with open(self.folder / f"daemon-{len(self.daemons)}.log", "w") as log:
            self.daemons.append(self.start(*arguments, stdout=log, stderr=log))
        host, port = address.split(":")

        def listens():
            assert self.daemons[-1].poll() is None, "it has ended"
            with contextlib.suppress(OSError), socket.create_connection((host, port)):
                return True

        try:
            wait_until(listens, 120, "it to listen")
        except AssertionError as error:
            error.add_note(f"{arguments} did not start: {Path(log.name).read_text()[-8000:]}")
            raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for daemon in reversed(self.daemons):
            daemon.terminate()
            try:
                daemon.wait(20)
            except subprocess.TimeoutExpired:
                daemon.kill()
                daemon.wait()


@contextlib.contextmanager
def only_loopback():
    """Moves this thread, and so what it starts, to a network of its own."""
    with open("/proc/thread-self/ns/net") as former:
        assert libc.unshare(CLONE_NEWNET) == 0
        try:
            run("ip", "link", "set", "lo", "up")
            yield
        finally:
            assert libc.setns(former.fileno(), CLONE_NEWNET) == 0


@contextlib.contextmanager
def yarn(folder, settings):
    """A ResourceManager and a NodeManager. The shuffle and a job's master listen on every address
    whatever the settings say, so they get a network with no other."""
    options = f"{JAVA_OPTIONS} -Djdk.net.hosts.file={folder}/hosts"
    classpath = [PROJECT / "target/rfs-hadoop.jar", folder]
    classpath += (PROJECT / "target/classpath").read_text().split(":")
    addresses = {
        f"yarn.{name}": free_address()
        for name in (
            "resourcemanager.address",
            "resourcemanager.admin.address",
            "resourcemanager.resource-tracker.address",
            "resourcemanager.scheduler.address",
            "resourcemanager.webapp.address",
            "nodemanager.address",
            "nodemanager.localizer.address",
            "nodemanager.webapp.address",
        )
    }
    settings = {
        **settings,
        **addresses,
        "yarn.application.classpath": ",".join(map(str, classpath)),
        "yarn.resourcemanager.scheduler.class": "org.apache.hadoop.yarn.server.resourcemanager"
        ".scheduler.fifo.FifoScheduler",
        "yarn.nodemanager.aux-services": "mapreduce_shuffle",
        "yarn.nodemanager.local-dirs": folder / "local",
        "yarn.nodemanager.log-dirs": folder / "logs",
        "yarn.nodemanager.vmem-check-enabled": "false",
        "yarn.nodemanager.admin-env": f"JAVA_HOME={java_home()}",
        "yarn.app.mapreduce.am.command-opts": options,
        "mapreduce.framework.name": "yarn",
        "mapreduce.application.classpath": folder,
        "mapreduce.map.java.opts": options,
        "mapreduce.reduce.java.opts": options,
        "mapreduce.shuffle.port": free_port(),
    }
    server = "org.apache.hadoop.yarn.server"
    with only_loopback(), Hadoop(folder, settings) as hadoop:
        hadoop.daemon(
            addresses["yarn.resourcemanager.address"], f"{server}.resourcemanager.ResourceManager"
        )
        hadoop.daemon(addresses["yarn.nodemanager.address"], f"{server}.nodemanager.NodeManager")
        yield hadoop


def java_home():
    return Path(subprocess.getoutput("command -v java")).resolve().parents[1]


@contextlib.contextmanager
def hdfs(folder, settings=()):
    """A NameNode and three DataNodes, which keep three copies."""
    address = free_address()
    settings = dict(settings) | {
        "fs.defaultFS": f"hdfs://{address}",
        "dfs.namenode.http-address": free_address(),
    }
    server = "org.apache.hadoop.hdfs.server"
    with Hadoop(folder, settings) as hadoop:
        hadoop.run(f"{server}.namenode.NameNode", "-format")
        hadoop.daemon(address, f"{server}.namenode.NameNode")
        for number in range(3):
            ipc = free_address()
            hadoop.daemon(
                ipc,
                f"{server}.datanode.DataNode",
                f"-Ddfs.datanode.data.dir={folder}/data-{number}",
                f"-Ddfs.datanode.ipc.address={ipc}",
                "-Ddfs.datanode.address=127.0.0.1:0",
                "-Ddfs.datanode.http.address=127.0.0.1:0",
            )
        admin = "org.apache.hadoop.hdfs.tools.DFSAdmin"
        assert any("Live datanodes (3)" in hadoop.run(admin, "-report") for _ in range(20))
        yield hadoop
