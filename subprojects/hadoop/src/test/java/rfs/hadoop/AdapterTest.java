package rfs.hadoop;

import static java.nio.charset.StandardCharsets.UTF_8;
import static org.assertj.core.api.Assertions.assertThat;
import static org.assertj.core.api.Assertions.assertThatThrownBy;

import java.io.File;
import java.io.FileNotFoundException;
import java.io.IOException;
import java.net.URI;
import java.nio.ByteBuffer;
import java.nio.file.Files;
import java.nio.file.Paths;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CyclicBarrier;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.BlockLocation;
import org.apache.hadoop.fs.FSDataInputStream;
import org.apache.hadoop.fs.FSDataOutputStream;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.permission.FsPermission;
import org.apache.hadoop.security.AccessControlException;
import org.junit.After;
import org.junit.Before;
import org.junit.Rule;
import org.junit.Test;
import org.junit.rules.TemporaryFolder;

/** What the contract suites leave out. It needs a second mount, and runs under the C locale. */
public class AdapterTest {
  private static final String MOUNT = System.getProperty("rfs.test.mount");
  private static final Path TOP = new Path("/adapter");
  private static final Path FILE = new Path(TOP, "file");

  @Rule public final TemporaryFolder scratch = new TemporaryFolder();
  private FileSystem fs;
  private FileSystem other;

  private static FileSystem on(String mount) throws IOException {
    Configuration conf = new Configuration();
    conf.set("fs.rfs.mount", mount);
    return FileSystem.newInstance(URI.create("rfs:///"), conf);
  }

  private static void write(FileSystem where, Path path, String text) throws IOException {
    try (FSDataOutputStream out = where.create(path)) {
      out.write(text.getBytes(UTF_8));
    }
  }

  private static String read(FileSystem where, Path path) throws IOException {
    try (FSDataInputStream in = where.open(path)) {
      ByteBuffer bytes = ByteBuffer.allocate((int) where.getFileStatus(path).getLen());
      in.readFully(0, bytes);
      return new String(bytes.array(), UTF_8);
    }
  }

  @Before
  public void setUp() throws IOException {
    fs = on(MOUNT);
    other = on(System.getProperty("rfs.test.other.mount"));
    fs.mkdirs(TOP);
  }

  @After
  public void tearDown() throws IOException {
    fs.delete(TOP, true);
  }

  @Test
  public void aBareMountPointIsNamedAndNeverWrittenTo() throws IOException {
    FileSystem bare = on(scratch.getRoot().getPath());
    assertThatThrownBy(() -> bare.create(new Path("/file"))).hasMessageContaining("not mounted");
    assertThatThrownBy(() -> bare.mkdirs(TOP)).hasMessageContaining("not mounted");
    assertThatThrownBy(() -> bare.exists(TOP)).hasMessageContaining("not mounted");
    assertThat(scratch.getRoot().list()).isEmpty();
  }

  @Test
  public void noPathLeavesTheMount() throws IOException {
    Files.createSymbolicLink(Paths.get(MOUNT, "adapter/out"), scratch.getRoot().toPath());
    File missing = new File(scratch.getRoot(), "missing");
    Files.createSymbolicLink(Paths.get(MOUNT, "adapter/dangling"), missing.toPath());
    Files.createSymbolicLink(Paths.get(MOUNT, "adapter/in"), Paths.get("file"));
    write(fs, FILE, "inside");

    assertThatThrownBy(() -> fs.create(new Path(TOP, "out/x")))
        .isInstanceOf(AccessControlException.class);
    assertThatThrownBy(() -> fs.mkdirs(new Path(TOP, "dangling/x")))
        .isInstanceOf(AccessControlException.class);
    assertThatThrownBy(() -> fs.create(new Path("/../x"))).isInstanceOf(RuntimeException.class);
    assertThat(read(fs, new Path(TOP, "in"))).isEqualTo("inside");

    scratch.newFile("kept");
    assertThat(fs.delete(TOP, true)).isTrue();
    assertThat(scratch.getRoot().list()).containsExactly("kept");
  }

  @Test
  public void ofTwoRenamesOntoOneNameExactlyOneWins() throws Exception {
    CyclicBarrier together = new CyclicBarrier(2);
    for (int round = 0; round < 50; round++) {
      Path target = new Path(TOP, "target" + round);
      CompletableFuture<Boolean> second =
          CompletableFuture.supplyAsync(() -> commit(other, "second", target, together));
      boolean first = commit(fs, "first", target, together);
      assertThat(first).isNotEqualTo(second.get());
      assertThat(read(fs, target)).isEqualTo(first ? "first" : "second");
    }
  }

  private static boolean commit(FileSystem where, String name, Path target, CyclicBarrier start) {
    try {
      Path attempt = new Path(TOP, name + "/attempt");
      write(where, attempt, name);
      start.await();
      return where.rename(attempt, target);
    } catch (Exception e) {
      throw new AssertionError(e);
    }
  }

  @Test
  public void hflushShowsTheBytesToAnotherMount() throws IOException {
    try (FSDataOutputStream out = fs.create(FILE)) {
      out.write("early".getBytes(UTF_8));
      out.hflush();
      assertThat(read(other, FILE)).isEqualTo("early");
    }
  }

  @Test
  public void anOverwrittenFileIsOutOfItsOldWritersReach() throws IOException {
    try (FSDataOutputStream stale = fs.create(FILE)) {
      write(other, FILE, "new");
      stale.write("stale attempt".getBytes(UTF_8));
    }
    assertThat(read(fs, FILE)).isEqualTo("new");
  }

  @Test
  public void namesAreUtf8WhateverTheLocale() throws IOException {
    Path odd = new Path(TOP, "gr\u00fc\u00df \u4e16\u754c %41+");
    write(fs, odd, "text");
    assertThat(other.listStatus(TOP)[0].getPath()).isEqualTo(fs.makeQualified(odd));
    assertThat(read(other, odd)).isEqualTo("text");
  }

  @Test
  public void anInterruptClosesNoStream() throws IOException {
    write(fs, FILE, "text");
    try (FSDataInputStream in = fs.open(FILE)) {
      Thread.currentThread().interrupt();
      assertThat(in.read()).isEqualTo('t');
      assertThat(Thread.interrupted()).isTrue();
    }
  }

  @Test
  public void modesTimesOwnersAndXattrsAreExactOnAnotherMount() throws IOException {
    write(fs, FILE, "text");
    long closedAt = fs.getFileStatus(FILE).getModificationTime();
    assertThat(other.getFileStatus(FILE).getModificationTime()).isEqualTo(closedAt);
    fs.setPermission(TOP, new FsPermission((short) 01777));
    fs.setTimes(FILE, 1234567890123L, -1);
    fs.setOwner(FILE, "nobody", null);
    fs.setXAttr(FILE, "user.note", new byte[] {7});

    FileStatus status = other.getFileStatus(FILE);
    assertThat(status.getModificationTime()).isEqualTo(1234567890123L);
    assertThat(status.getOwner()).isEqualTo("nobody");
    assertThat(other.getFileStatus(TOP).getPermission().toShort()).isEqualTo((short) 01777);
    assertThat(other.listXAttrs(FILE)).containsExactly("user.note");
    assertThat(other.getXAttr(FILE, "user.note")).containsExactly(7);
    assertThat(Paths.get(MOUNT, "adapter").toFile().list()).containsExactly("file");
  }

  @Test
  public void copiesAreSetPerFileAndClampedToTheCluster() throws IOException {
    fs.create(FILE, (short) 2).close();
    assertThat(other.getFileStatus(FILE).getReplication()).isEqualTo((short) 2);
    assertThat(fs.setReplication(FILE, (short) 10)).isTrue();
    assertThat(other.getFileStatus(FILE).getReplication()).isEqualTo((short) 3);
    assertThat(fs.setReplication(TOP, (short) 2)).isFalse();
  }

  @Test
  public void blocksCoverTheFileAndNameTheirServers() throws IOException {
    long size = RfsFileSystem.BLOCK_BYTES + 100_000;
    try (java.io.RandomAccessFile sparse =
        new java.io.RandomAccessFile(Paths.get(MOUNT, "adapter/file").toFile(), "rw")) {
      sparse.seek(RfsFileSystem.BLOCK_BYTES);
      sparse.write(new byte[100_000]);
    }
    BlockLocation[] blocks = other.getFileBlockLocations(FILE, 0, Long.MAX_VALUE);
    assertThat(blocks).hasSize(2);
    assertThat(blocks[0].getHosts()).isEmpty();
    assertThat(blocks[1].getOffset() + blocks[1].getLength()).isEqualTo(size);
    assertThat(blocks[1].getNames()).hasSize(3).doesNotHaveDuplicates();
    assertThat(blocks[1].getTopologyPaths()[0]).matches("/[^/]+/" + blocks[1].getHosts()[0]);
  }

  @Test
  public void truncateOnlyShrinks() throws IOException {
    write(fs, FILE, "long text");
    assertThat(fs.truncate(FILE, 4)).isTrue();
    assertThatThrownBy(() -> fs.truncate(FILE, 5)).isInstanceOf(IllegalArgumentException.class);
    assertThatThrownBy(() -> fs.truncate(TOP, 0)).isInstanceOf(FileNotFoundException.class);
    assertThat(read(other, FILE)).isEqualTo("long");
  }

  @Test
  public void whatACrashedDeleteLeftIsHiddenAndSwept() throws IOException {
    java.nio.file.Path left =
        Paths.get(MOUNT, "adapter/.rfs-deleted-1000-00000000-0000-0000-0000-000000000000");
    Files.createDirectories(left.resolve("below"));
    assertThat(fs.listStatus(TOP)).isEmpty();
    assertThat(Files.exists(left)).isFalse();
  }
}
