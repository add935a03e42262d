package rfs.hadoop;

import java.io.FileNotFoundException;
import java.io.IOException;
import java.net.URI;
import java.nio.channels.FileChannel;
import java.nio.file.DirectoryNotEmptyException;
import java.nio.file.FileStore;
import java.nio.file.Files;
import java.nio.file.NoSuchFileException;
import java.nio.file.StandardOpenOption;
import java.nio.file.attribute.BasicFileAttributeView;
import java.nio.file.attribute.BasicFileAttributes;
import java.nio.file.attribute.FileTime;
import java.nio.file.attribute.PosixFileAttributeView;
import java.nio.file.attribute.UserPrincipalLookupService;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collections;
import java.util.EnumSet;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import org.apache.hadoop.HadoopIllegalArgumentException;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.BlockLocation;
import org.apache.hadoop.fs.CommonPathCapabilities;
import org.apache.hadoop.fs.CreateFlag;
import org.apache.hadoop.fs.FSDataInputStream;
import org.apache.hadoop.fs.FSDataOutputStream;
import org.apache.hadoop.fs.FileAlreadyExistsException;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.FsStatus;
import org.apache.hadoop.fs.Options;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.XAttrSetFlag;
import org.apache.hadoop.fs.permission.FsPermission;
import org.apache.hadoop.security.AccessControlException;
import org.apache.hadoop.util.Progressable;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/** Maps rfs:///path onto an RFS mount, and behaves as HDFS does where jobs depend on it. */
public final class RfsFileSystem extends FileSystem {
  static final String SCHEME = "rfs";
  static final String MOUNT_KEY = "fs.rfs.mount";
  static final long BLOCK_BYTES = 128L * 1024 * 1024;
  // The type of FileSystem.LOG differs between Hadoop 3.3 and 3.4.
  static final Logger LOGGER = LoggerFactory.getLogger(RfsFileSystem.class);

  private static final URI ROOT = URI.create(SCHEME + ":///");
  private static final Set<String> CAPABILITIES =
      new HashSet<>(
          Arrays.asList(
              CommonPathCapabilities.FS_APPEND,
              CommonPathCapabilities.FS_CONCAT,
              CommonPathCapabilities.FS_PERMISSIONS,
              CommonPathCapabilities.FS_TRUNCATE,
              CommonPathCapabilities.FS_XATTRS));

  static {
    // No service loader finds an AbstractFileSystem.
    Configuration.addDefaultResource("rfs-default.xml");
  }

  private Mount mount;
  private Path workingDirectory;
  private volatile short defaultCopies;

  private interface Call<T> {
    T on(java.nio.file.Path file) throws IOException;
  }

  private interface Action {
    void on(java.nio.file.Path file) throws IOException;
  }

  @Override
  public void initialize(URI uri, Configuration conf) throws IOException {
    if (uri.getAuthority() != null) {
      throw new IOException("An RFS path names no host; write rfs:///path instead of " + uri);
    }
    super.initialize(uri, conf);
    setConf(conf);
    mount = new Mount(conf.getTrimmed(MOUNT_KEY, "/mnt/rfs"));
    workingDirectory = new Path(ROOT.toString());
    workingDirectory = getHomeDirectory();
  }

  @Override
  public String getScheme() {
    return SCHEME;
  }

  @Override
  public URI getUri() {
    return ROOT;
  }

  @Override
  public Path getWorkingDirectory() {
    return workingDirectory;
  }

  @Override
  public void setWorkingDirectory(Path directory) {
    workingDirectory = makeQualified(directory);
  }

  @Override
  public String getCanonicalServiceName() {
    return null; // There are no delegation tokens.
  }

  @Override
  public boolean hasPathCapability(Path path, String capability) throws IOException {
    return super.hasPathCapability(path, capability) || CAPABILITIES.contains(capability);
  }

  private java.nio.file.Path resolve(Path path, boolean follow) throws IOException {
    return mount.resolve(makeQualified(path), follow);
  }

  /** Makes a call on something that should exist. */
  private <T> T with(Path path, Call<T> call) throws IOException {
    java.nio.file.Path file = resolve(path, true);
    try {
      return call.on(file);
    } catch (IOException e) {
      mount.root();
      throw Errors.using(e, file, path);
    }
  }

  private void change(Path path, Action action) throws IOException {
    statistics.incrementWriteOps(1);
    with(
        path,
        file -> {
          action.on(file);
          return null;
        });
  }

  /** Returns the size of what must be a regular file. */
  private static long sizeOf(java.nio.file.Path file, Path path) throws IOException {
    BasicFileAttributes attributes = Files.readAttributes(file, BasicFileAttributes.class);
    if (!attributes.isRegularFile()) {
      throw new FileNotFoundException("Not a file: " + path);
    }
    return attributes.size();
  }

  private static OpenFile openFor(java.nio.file.Path file, StandardOpenOption option)
      throws IOException {
    return new OpenFile(file, EnumSet.of(option));
  }

  // ---- Content ----

  @Override
  public FSDataInputStream open(Path path, int bufferSize) throws IOException {
    statistics.incrementReadOps(1);
    return with(
        path,
        file -> {
          long size = sizeOf(file, path);
          return new FSDataInputStream(
              new RfsInputStream(openFor(file, StandardOpenOption.READ), size, statistics));
        });
  }

  @Override
  public FSDataOutputStream append(Path path, int bufferSize, Progressable progress)
      throws IOException {
    statistics.incrementWriteOps(1);
    return with(
        path,
        file -> {
          long size = sizeOf(file, path);
          return new FSDataOutputStream(
              new RfsOutputStream(openFor(file, StandardOpenOption.WRITE), size), statistics, size);
        });
  }

  private int masked(FsPermission permission, FsPermission otherwise) {
    FsPermission asked = permission == null ? otherwise : permission;
    return asked.applyUMask(FsPermission.getUMask(getConf())).toShort();
  }

  private FSDataOutputStream createFile(
      Path path, int mode, EnumSet<CreateFlag> flags, short copies, boolean withParents)
      throws IOException {
    if (!flags.contains(CreateFlag.CREATE) || flags.contains(CreateFlag.APPEND)) {
      boolean exists = exists(path);
      CreateFlag.validate(path, exists, flags);
      if (exists && flags.contains(CreateFlag.APPEND)) {
        return append(path);
      }
    }
    statistics.incrementWriteOps(1);
    java.nio.file.Path file = resolve(path, false);
    int parentMode = withParents ? masked(null, FsPermission.getDirDefault()) : -1;
    OpenFile opened;
    try {
      opened = Creation.file(mount, file, mode, flags.contains(CreateFlag.OVERWRITE), parentMode);
    } catch (IOException e) {
      throw Errors.making(e, file, path);
    }
    try {
      // The default leaves the file with what its directory hands down.
      if (copies > 0 && copies != getDefaultReplication(path)) {
        Copies.set(file, copies);
      }
    } catch (IOException e) {
      opened.close();
      throw e;
    }
    return new FSDataOutputStream(new RfsOutputStream(opened, 0), statistics);
  }

  @Override
  public FSDataOutputStream create(
      Path path,
      FsPermission permission,
      boolean overwrite,
      int bufferSize,
      short copies,
      long blockSize,
      Progressable progress)
      throws IOException {
    EnumSet<CreateFlag> flags = EnumSet.of(CreateFlag.CREATE);
    if (overwrite) {
      flags.add(CreateFlag.OVERWRITE);
    }
    return create(path, permission, flags, bufferSize, copies, blockSize, progress, null);
  }

  @Override
  public FSDataOutputStream create(
      Path path,
      FsPermission permission,
      EnumSet<CreateFlag> flags,
      int bufferSize,
      short copies,
      long blockSize,
      Progressable progress,
      Options.ChecksumOpt checksum)
      throws IOException {
    return createFile(path, masked(permission, FsPermission.getFileDefault()), flags, copies, true);
  }

  @Override
  public FSDataOutputStream createNonRecursive(
      Path path,
      FsPermission permission,
      EnumSet<CreateFlag> flags,
      int bufferSize,
      short copies,
      long blockSize,
      Progressable progress)
      throws IOException {
    EnumSet<CreateFlag> creating = EnumSet.of(CreateFlag.CREATE);
    creating.addAll(flags);
    int mode = masked(permission, FsPermission.getFileDefault());
    return createFile(path, mode, creating, copies, false);
  }

  // FileContext has applied the umask already.
  @Override
  @SuppressWarnings("deprecation")
  protected FSDataOutputStream primitiveCreate(
      Path path,
      FsPermission permission,
      EnumSet<CreateFlag> flags,
      int bufferSize,
      short copies,
      long blockSize,
      Progressable progress,
      Options.ChecksumOpt checksum)
      throws IOException {
    CreateFlag.validate(flags);
    return createFile(path, permission.toShort(), flags, copies, true);
  }

  @Override
  public boolean createNewFile(Path path) throws IOException {
    try {
      create(path, false).close();
      return true;
    } catch (FileAlreadyExistsException e) {
      return false;
    }
  }

  @Override
  public boolean truncate(Path path, long size) throws IOException {
    change(
        path,
        file -> {
          if (size < 0 || size > sizeOf(file, path)) {
            throw new HadoopIllegalArgumentException("Cannot truncate " + path + " to " + size);
          }
          try (OpenFile opened = openFor(file, StandardOpenOption.WRITE)) {
            opened.truncate(size);
          }
        });
    return true;
  }

  @Override
  public void concat(Path target, Path[] sources) throws IOException {
    java.nio.file.Path to = resolve(target, true);
    with(target, file -> sizeOf(file, target));
    List<java.nio.file.Path> files = new ArrayList<>();
    Set<java.nio.file.Path> seen = new HashSet<>(Collections.singleton(to));
    for (Path source : sources) {
      java.nio.file.Path from = resolve(source, true);
      if (with(source, file -> sizeOf(file, source)) == 0
          || !from.getParent().equals(to.getParent())
          || !seen.add(from)) {
        throw new HadoopIllegalArgumentException(
            "A source must be named once, not be empty, and lie beside the target: " + source);
      }
      files.add(from);
    }
    if (files.isEmpty()) {
      throw new HadoopIllegalArgumentException("No sources given for " + target);
    }
    change(target, file -> appendAndRemove(file, files));
  }

  // The sources go only once the target is on disk, so a failure can repeat bytes but not lose any.
  private static void appendAndRemove(java.nio.file.Path target, List<java.nio.file.Path> sources)
      throws IOException {
    try (FileChannel to = FileChannel.open(target, StandardOpenOption.WRITE)) {
      to.position(to.size());
      for (java.nio.file.Path source : sources) {
        try (FileChannel from = FileChannel.open(source)) {
          for (long at = 0; at < from.size(); ) {
            at += from.transferTo(at, from.size() - at, to);
          }
        }
      }
      to.force(true);
    }
    for (java.nio.file.Path source : sources) {
      Files.delete(source);
    }
  }

  // ---- Names ----

  @Override
  public boolean mkdirs(Path path, FsPermission permission) throws IOException {
    return makeDirectories(path, masked(permission, FsPermission.getDirDefault()));
  }

  @Override
  @SuppressWarnings("deprecation")
  protected boolean primitiveMkdir(Path path, FsPermission permission) throws IOException {
    return makeDirectories(path, permission.toShort());
  }

  private boolean makeDirectories(Path path, int mode) throws IOException {
    statistics.incrementWriteOps(1);
    java.nio.file.Path directory = resolve(path, true);
    try {
      Creation.directories(mount, directory, mode);
      return true;
    } catch (IOException e) {
      throw Errors.making(e, directory, path);
    }
  }

  @Override
  public boolean rename(Path from, Path to) throws IOException {
    statistics.incrementWriteOps(1);
    return Renames.lenient(mount, resolve(from, false), resolve(to, true));
  }

  @Override
  @SuppressWarnings("deprecation")
  protected void rename(Path from, Path to, Options.Rename... options) throws IOException {
    renameStrictly(
        from, to, options != null && Arrays.asList(options).contains(Options.Rename.OVERWRITE));
  }

  void renameStrictly(Path from, Path to, boolean overwrite) throws IOException {
    statistics.incrementWriteOps(1);
    Renames.strict(mount, resolve(from, false), resolve(to, false), overwrite, from + " to " + to);
  }

  @Override
  public boolean delete(Path path, boolean recursive) throws IOException {
    statistics.incrementWriteOps(1);
    java.nio.file.Path file = resolve(path, false);
    try {
      if (makeQualified(path).isRoot()) {
        refuseUnlessEmpty(file, recursive);
        return false;
      }
      try {
        Files.delete(file);
      } catch (DirectoryNotEmptyException e) {
        refuseUnlessEmpty(file, recursive);
        Trash.deleteTree(file);
      }
      return true;
    } catch (IOException e) {
      mount.root();
      IOException error = Errors.using(e, file, path);
      if (error instanceof FileNotFoundException) {
        return false;
      }
      throw error;
    }
  }

  private static void refuseUnlessEmpty(java.nio.file.Path directory, boolean recursive)
      throws IOException {
    if (!recursive && !Trash.visibleEntries(directory).isEmpty()) {
      throw new DirectoryNotEmptyException(directory.toString());
    }
  }

  @Override
  public FileStatus getFileStatus(Path path) throws IOException {
    statistics.incrementReadOps(1);
    return with(path, file -> RfsFileStatus.read(file, makeQualified(path)));
  }

  @Override
  public FileStatus[] listStatus(Path path) throws IOException {
    statistics.incrementReadOps(1);
    Path parent = makeQualified(path);
    return with(
        path,
        file ->
            Files.isDirectory(file)
                ? listEntries(file, parent)
                : new FileStatus[] {RfsFileStatus.read(file, parent)});
  }

  private FileStatus[] listEntries(java.nio.file.Path directory, Path parent) throws IOException {
    List<FileStatus> statuses = new ArrayList<>();
    for (java.nio.file.Path entry : Trash.visibleEntries(directory)) {
      // In three parts, so that a colon in the name is not taken for a scheme's.
      Path path = new Path(parent, new Path(null, null, "./" + Mount.nameOf(entry)));
      try {
        RfsFileStatus status = RfsFileStatus.read(entry, path);
        statuses.add(status.isLink() ? getFileStatus(path) : status);
      } catch (NoSuchFileException | FileNotFoundException | AccessControlException e) {
        LOGGER.debug("{} is gone, or is a symlink to nothing in the mount", path, e);
      }
    }
    Collections.sort(statuses);
    return statuses.toArray(new FileStatus[0]);
  }

  // ---- Attributes ----

  @Override
  public void setPermission(Path path, FsPermission permission) throws IOException {
    change(path, file -> Creation.setMode(file, permission.toShort()));
  }

  @Override
  public void setOwner(Path path, String user, String group) throws IOException {
    if (user == null && group == null) {
      throw new IOException("Neither a user nor a group is given for " + path);
    }
    change(
        path,
        file -> {
          UserPrincipalLookupService names = file.getFileSystem().getUserPrincipalLookupService();
          PosixFileAttributeView view =
              Files.getFileAttributeView(file, PosixFileAttributeView.class);
          if (user != null) {
            view.setOwner(names.lookupPrincipalByName(user));
          }
          if (group != null) {
            view.setGroup(names.lookupPrincipalByGroupName(group));
          }
        });
  }

  @Override
  public void setTimes(Path path, long mtime, long atime) throws IOException {
    FileTime modified = mtime < 0 ? null : FileTime.fromMillis(mtime);
    FileTime accessed = atime < 0 ? null : FileTime.fromMillis(atime);
    change(
        path,
        file -> {
          BasicFileAttributeView view =
              Files.getFileAttributeView(file, BasicFileAttributeView.class);
          view.readAttributes(); // With no time to set, Java would not notice a missing file.
          view.setTimes(modified, accessed, null);
        });
  }

  @Override
  public void setXAttr(Path path, String name, byte[] value, EnumSet<XAttrSetFlag> flags)
      throws IOException {
    change(path, file -> Xattrs.set(file, name, value, flags));
  }

  @Override
  public byte[] getXAttr(Path path, String name) throws IOException {
    return getXAttrs(path, Collections.singletonList(name)).get(name);
  }

  @Override
  public Map<String, byte[]> getXAttrs(Path path) throws IOException {
    return getXAttrs(path, listXAttrs(path));
  }

  @Override
  public Map<String, byte[]> getXAttrs(Path path, List<String> names) throws IOException {
    return with(path, file -> Xattrs.get(file, names));
  }

  @Override
  public List<String> listXAttrs(Path path) throws IOException {
    return with(path, Xattrs::list);
  }

  @Override
  public void removeXAttr(Path path, String name) throws IOException {
    change(path, file -> Xattrs.remove(file, name));
  }

  // ---- Copies and space ----

  @Override
  @SuppressWarnings("deprecation")
  public long getDefaultBlockSize() {
    return BLOCK_BYTES;
  }

  @Override
  @SuppressWarnings("deprecation")
  public short getDefaultReplication() {
    if (defaultCopies == 0) {
      try {
        defaultCopies = Copies.of(mount.root());
      } catch (IOException e) {
        return 3; // The call that this is for will report the missing mount.
      }
    }
    return defaultCopies;
  }

  @Override
  public boolean setReplication(Path path, short copies) throws IOException {
    if (copies < 1) {
      throw new IOException("A file needs at least one copy: " + path);
    }
    try {
      change(
          path,
          file -> {
            sizeOf(file, path);
            Copies.set(file, copies);
          });
      return true;
    } catch (FileNotFoundException e) {
      return false;
    }
  }

  @Override
  public BlockLocation[] getFileBlockLocations(FileStatus status, long start, long length)
      throws IOException {
    if (status == null) {
      return null;
    }
    if (start < 0 || length < 0) {
      throw new IllegalArgumentException("Invalid start or len parameter");
    }
    if (start >= status.getLen()) {
      return new BlockLocation[0];
    }
    return with(status.getPath(), file -> Copies.locate(file, status.getLen(), start, length));
  }

  @Override
  public FsStatus getStatus(Path path) throws IOException {
    FileStore store = Files.getFileStore(mount.root());
    long total = store.getTotalSpace();
    return new FsStatus(total, total - store.getUnallocatedSpace(), store.getUsableSpace());
  }
}
