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
import java.util.Arrays;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CyclicBarrier;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.BlockLocation;
import org.apache.hadoop.fs.FSDataInputStream;
import org.apache.hadoop.fs.FSDataOutputStream;
import org.apache.hadoop.fs.FileAlreadyExistsException;
import org.apache.hadoop.fs.FileContext;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.InvalidPathException;
import org.apache.hadoop.fs.LocatedFileStatus;
import org.apache.hadoop.fs.Options;
import org.apache.hadoop.fs.ParentNotDirectoryException;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.PathIsNotEmptyDirectoryException;
import org.apache.hadoop.fs.RemoteIterator;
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
  private static final String PUT_AT = "dd of=file bs=64K seek=$at conv=notrunc status=none";
  private static final String LEFT_BY_A_DELETE =
      ".rfs-deleted-1000-00000000-0000-0000-0000-000000000000";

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

  private static java.nio.file.Path local(String name) {
    return Paths.get(MOUNT, "adapter", name);
  }

  /** For what Java cannot make. */
  private static void inTop(String... command) throws Exception {
    assertThat(new ProcessBuilder(command).directory(local("").toFile()).start().waitFor())
        .isZero();
  }

  private static String[] namesIn(FileSystem where, Path directory) throws IOException {
    return Arrays.stream(where.listStatus(directory))
        .map(status -> status.getPath().getName())
        .toArray(String[]::new);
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
  public void aMountThatGoesIsMissedAtOnceAndFoundWhenItIsBack() throws Exception {
    String point = scratch.getRoot().getPath();
    FileSystem fickle = on(point);
    for (int round = 0; round < 2; round++) {
      inTop("mount", "--bind", ".", point);
      try {
        assertThat(fickle.createNewFile(new Path("/file" + round))).isTrue();
      } finally {
        inTop("umount", point);
      }
      assertThatThrownBy(() -> fickle.create(FILE)).hasMessageContaining("not mounted");
      assertThatThrownBy(() -> fickle.delete(FILE, true)).hasMessageContaining("not mounted");
      assertThatThrownBy(() -> fickle.rename(FILE, TOP)).hasMessageContaining("not mounted");
      assertThat(scratch.getRoot().list()).isEmpty();
    }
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
    assertThatThrownBy(() -> fs.create(new Path("/../x"))).isInstanceOf(InvalidPathException.class);
    assertThat(read(fs, new Path(TOP, "in"))).isEqualTo("inside");

    scratch.newFile("kept");
    assertThat(fs.delete(TOP, true)).isTrue();
    assertThat(scratch.getRoot().list()).containsExactly("kept");
  }

  @Test
  public void norDoesASymlinkThatTakesADetour() throws Exception {
    inTop("ln", "-s", scratch.getRoot().getPath(), "out");
    String[] targets = {"missing/../out/x", "out/", "out//x", "../..", "..//..//", "link5"};
    for (int i = 0; i < targets.length; i++) {
      Path link = new Path(TOP, "link" + i);
      inTop("ln", "-s", targets[i], link.getName());
      assertThatThrownBy(() -> fs.mkdirs(new Path(link, "made")), targets[i])
          .isInstanceOf(AccessControlException.class);
      assertThatThrownBy(() -> fs.create(new Path(link, "made")), targets[i])
          .isInstanceOf(AccessControlException.class);
    }
    assertThat(fs.listStatus(TOP)).isEmpty();
    assertThat(scratch.getRoot().list()).isEmpty();
  }

  @Test
  public void symlinksWithinTheMountAreFollowed() throws Exception {
    write(fs, new Path(TOP, "real/file"), "text");
    inTop("ln", "-s", "../adapter/./real/", "relative");
    inTop("ln", "-s", local("relative").toString(), "absolute");
    assertThat(read(fs, new Path(TOP, "absolute/file"))).isEqualTo("text");
    assertThat(namesIn(fs, TOP)).containsExactly("absolute", "real", "relative");
    assertThat(fs.delete(new Path(TOP, "relative"), true)).isTrue();
    assertThat(namesIn(fs, new Path(TOP, "real"))).containsExactly("file");
  }

  @Test(timeout = 60_000)
  public void aFifoIsNeitherListedNorOpened() throws Exception {
    inTop("mkfifo", "file");
    assertThat(fs.listStatus(TOP)).isEmpty();
    assertThatThrownBy(() -> fs.setTimes(FILE, 1, 1)).hasMessageContaining("Neither a file");
    assertThatThrownBy(() -> fs.open(FILE)).hasMessageContaining("Neither a file");
    assertThat(fs.delete(FILE, false)).isTrue();
  }

  @Test
  public void twoLinksOfOneFileAreNotTakenForTwoFiles() throws IOException {
    Path twin = new Path(TOP, "below/file");
    write(fs, FILE, "text");
    fs.mkdirs(twin.getParent());
    Files.createLink(local("below/file"), local("file"));
    Files.createLink(local("beside"), local("file"));
    FileContext context = FileContext.getFileContext(fs.getUri(), fs.getConf());

    assertThatThrownBy(() -> fs.concat(FILE, new Path[] {new Path(TOP, "beside")}))
        .isInstanceOf(IllegalArgumentException.class);
    assertThat(fs.rename(FILE, twin.getParent())).isFalse();
    assertThatThrownBy(() -> context.rename(FILE, twin))
        .isInstanceOf(FileAlreadyExistsException.class);
    context.rename(FILE, twin, Options.Rename.OVERWRITE);
    assertThat(fs.exists(FILE)).isFalse();
    assertThat(read(fs, twin)).isEqualTo("text");
  }

  @Test
  public void aChecksumIsTheFingerprintOfTheBytes() throws IOException {
    Path longer = new Path(TOP, "longer");
    Path temporary = new Path(TOP, ".distcp.tmp.attempt_1");
    write(fs, FILE, "123456789");
    write(fs, longer, "1234567890");
    write(fs, temporary, "text");

    assertThat(other.getFileChecksum(FILE))
        .hasToString("RFS-CRC64:995dc9bbdf1939fa")
        .isEqualTo(fs.getFileChecksum(longer, 9))
        .isNotEqualTo(fs.getFileChecksum(longer));
    assertThat(fs.getFileChecksum(temporary)).isNull();
    assertThatThrownBy(() -> fs.getFileChecksum(TOP)).isInstanceOf(FileNotFoundException.class);
  }

  @Test
  public void aFileThatIsBeingCreatedHasNoOtherWriter() throws IOException {
    Path done = new Path(TOP, "done");
    write(fs, done, "done");
    try (FSDataOutputStream creator = fs.create(FILE)) {
      assertThatThrownBy(() -> other.append(FILE)).hasMessageContaining("creating");
      creator.write('a');
      creator.hsync();
      assertThat(read(fs, FILE)).isEqualTo("a"); // which closes a descriptor of this process
      for (FileSystem rival : Arrays.asList(fs, other)) {
        assertThatThrownBy(() -> rival.append(FILE)).hasMessageContaining("creating");
        assertThatThrownBy(() -> rival.truncate(FILE, 0)).hasMessageContaining("creating");
        assertThatThrownBy(() -> rival.concat(FILE, new Path[] {done}))
            .hasMessageContaining("creating");
        assertThatThrownBy(() -> rival.concat(done, new Path[] {FILE}))
            .hasMessageContaining("creating");
      }
      creator.write('b');
    }
    other.append(FILE).close();
    assertThat(read(other, FILE) + read(other, done)).isEqualTo("abdone");
  }

  @Test
  public void aRenameCrossesTheEdgeOfATree() throws IOException {
    Path tree = new Path(TOP, "tree");
    Path outside = new Path(TOP, "drau\u00dfen");
    fs.mkdirs(tree);
    Xattrs.tell(local("tree"), "tree", "1");
    write(fs, new Path(tree, "job/part"), "text");
    fs.setReplication(new Path(tree, "job/part"), (short) 2);
    fs.setPermission(new Path(tree, "job"), new FsPermission((short) 0750));
    fs.setTimes(new Path(tree, "job/part"), 1000, -1);

    try (FSDataOutputStream writer = other.create(new Path(tree, "job/late"))) {
      assertThatThrownBy(() -> fs.rename(new Path(tree, "job"), outside))
          .hasMessageContaining("creating");
      writer.write('l');
    }
    assertThat(fs.rename(new Path(tree, "job"), outside)).isTrue();
    assertThat(local("tree").toFile().list()).isEmpty();
    assertThat(local("").toFile().list()).hasSize(2);
    assertThat(read(other, new Path(outside, "late"))).isEqualTo("l");
    assertThat(other.getFileStatus(outside).getPermission().toShort()).isEqualTo((short) 0750);
    FileStatus moved = other.getFileStatus(new Path(outside, "part"));
    assertThat(moved.getReplication()).isEqualTo((short) 2);
    assertThat(moved.getModificationTime()).isEqualTo(1000);

    Path inside = new Path(tree, "file");
    write(fs, inside, "old");
    assertThat(fs.rename(moved.getPath(), inside)).isFalse();
    ((RfsFileSystem) fs).renameStrictly(moved.getPath(), inside, true);
    assertThat(read(other, inside)).isEqualTo("text");
    assertThat(namesIn(other, outside)).containsExactly("late");
  }

  @Test
  public void aSecondAppenderIsRefused() throws IOException {
    write(fs, FILE, "a");
    try (FSDataOutputStream first = fs.append(FILE)) {
      first.write('b');
      first.hflush();
      assertThatThrownBy(() -> other.append(FILE)).hasMessageContaining("appending");
      assertThatThrownBy(() -> fs.append(FILE)).hasMessageContaining("appending");
    }
    try (FSDataOutputStream next = other.append(FILE)) {
      next.write('c');
    }
    assertThat(read(fs, FILE)).isEqualTo("abc");
  }

  @Test
  public void eachRefusalHasItsException() throws IOException {
    write(fs, FILE, "text");
    Path below = new Path(FILE, "a/b");
    assertThatThrownBy(() -> fs.create(below)).isInstanceOf(ParentNotDirectoryException.class);
    assertThatThrownBy(() -> fs.mkdirs(below)).isInstanceOf(ParentNotDirectoryException.class);
    assertThatThrownBy(() -> fs.mkdirs(FILE)).isInstanceOf(FileAlreadyExistsException.class);
    assertThatThrownBy(() -> fs.create(TOP)).isInstanceOf(FileAlreadyExistsException.class);
    assertThatThrownBy(() -> fs.open(below)).isInstanceOf(FileNotFoundException.class);
    assertThatThrownBy(() -> fs.append(TOP)).isInstanceOf(FileNotFoundException.class);
    assertThatThrownBy(() -> fs.delete(TOP, false))
        .isInstanceOf(PathIsNotEmptyDirectoryException.class);
    assertThatThrownBy(() -> fs.setOwner(FILE, "nobody", "no such group"))
        .hasMessageContaining("no such group");
    assertThat(fs.getFileStatus(FILE).getOwner()).isNotEqualTo("nobody");
    assertThat(fs.delete(below, true)).isFalse();
    assertThat(fs.rename(FILE, below)).isFalse();
    assertThat(fs.rename(below, new Path(TOP, "new"))).isFalse();
  }

  @Test
  public void oddNamesAreKeptAndImpossibleOnesRefused() throws IOException {
    String longest = String.format("%0255d", 0);
    String[] names = {" a ", "#?", "%2F", "*[x]{y}", "...", longest, "a\nb", "a:b", "a\\b"};
    for (String name : names) {
      write(fs, new Path(null, null, "/adapter/" + name), name);
    }
    assertThat(namesIn(other, TOP)).containsExactly(names);
    for (FileStatus status : other.listStatus(TOP)) {
      assertThat(read(other, status.getPath())).isEqualTo(status.getPath().getName());
    }

    Path tooLong = new Path(TOP, longest + "0");
    assertThat(fs.exists(tooLong)).isFalse();
    assertThat(fs.delete(tooLong, true)).isFalse();
    assertThatThrownBy(() -> fs.create(tooLong)).hasMessageContaining("too long");
    for (String name : new String[] {"a\0b", "half\ud800", LEFT_BY_A_DELETE}) {
      assertThatThrownBy(() -> fs.create(new Path(TOP, name)))
          .isInstanceOf(InvalidPathException.class);
    }
  }

  @Test
  public void theProcessesUmaskTakesNothingFromAMode() throws IOException {
    fs.getConf().set(FsPermission.UMASK_LABEL, "000");
    Path directory = new Path(TOP, "directory");
    fs.mkdirs(directory, new FsPermission((short) 0777));
    fs.create(FILE, new FsPermission((short) 0462), false, 4096, (short) 2, 0, null).close();
    assertThat(other.getFileStatus(directory).getPermission().toShort()).isEqualTo((short) 0777);
    assertThat(other.getFileStatus(FILE).getPermission().toShort()).isEqualTo((short) 0462);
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
  public void aListingSaysWhatTheCallsOnEachFileSay() throws Exception {
    for (int i = 0; i < 400; i++) { // more than one page
      write(fs, new Path(TOP, String.format("%0200d", i)), i % 2 == 0 ? "text" : "");
    }
    write(fs, new Path(TOP, "more 1%41\n\u00e9"), "odd");
    fs.mkdirs(new Path(TOP, "directory"));
    inTop("sh", "-c", "for at in 0 2047 6000; do head -c 128K /dev/zero | " + PUT_AT + "; done");
    fs.setReplication(FILE, (short) 2);
    fs.setTimes(FILE, 1234, 5678);

    int count = 0;
    for (RemoteIterator<LocatedFileStatus> all = other.listLocatedStatus(TOP); all.hasNext(); ) {
      LocatedFileStatus listed = all.next();
      FileStatus status = fs.getFileStatus(listed.getPath());
      assertThat(describe(listed)).isEqualTo(describe(status));
      if (status.isFile()) {
        assertThat(Arrays.toString(listed.getBlockLocations()))
            .isEqualTo(Arrays.toString(fs.getFileBlockLocations(status, 0, status.getLen())));
      }
      count++;
    }
    assertThat(count).isEqualTo(403);
    assertThat(other.listStatus(TOP)).hasSize(403).isSorted();
    assertThat(Listing.of(local(""), true))
        .as("none has been asked for by itself")
        .allMatch(entry -> entry.stat.isDirectory() || entry.ranges != null);
  }

  private static String describe(FileStatus status) {
    return status.getReplication() + status.toString().replaceAll(".*Status\\{|replication=.", "");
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
    java.nio.file.Path left = local(LEFT_BY_A_DELETE);
    Files.createDirectories(left.resolve("below"));
    assertThat(fs.listStatus(TOP)).isEmpty();
    assertThat(Files.exists(left)).isFalse();
  }
}
