package rfs.hadoop;

import java.io.FileNotFoundException;
import java.io.IOException;
import java.net.URI;
import java.nio.file.DirectoryNotEmptyException;
import java.nio.file.FileStore;
import java.nio.file.FileSystems;
import java.nio.file.Files;
import java.nio.file.NoSuchFileException;
import java.nio.file.StandardOpenOption;
import java.nio.file.attribute.BasicFileAttributeView;
import java.nio.file.attribute.FileTime;
import java.nio.file.attribute.GroupPrincipal;
import java.nio.file.attribute.PosixFileAttributeView;
import java.nio.file.attribute.UserPrincipal;
import java.nio.file.attribute.UserPrincipalLookupService;
import java.nio.file.attribute.UserPrincipalNotFoundException;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collections;
import java.util.EnumSet;
import java.util.HashSet;
import java.util.Iterator;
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
import org.apache.hadoop.fs.FileChecksum;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.FsStatus;
import org.apache.hadoop.fs.LocatedFileStatus;
import org.apache.hadoop.fs.Options;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.PathFilter;
import org.apache.hadoop.fs.RemoteIterator;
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

  private static final String CHECKSUMS_KEY = "fs.rfs.checksums";
  private static final String DISTCP_TEMPORARY = ".distcp.tmp.";
  private static final int OWNER_READ_WRITE = 0600;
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
    T on(Stat found) throws IOException;
  }

  private interface Action {
    void on(Stat found) throws IOException;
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
    return super.hasPathCapability(path, capability)
        || CAPABILITIES.contains(capability)
        || (capability.equals(CommonPathCapabilities.FS_CHECKSUMS) && givesChecksums());
  }

  private boolean givesChecksums() {
    return getConf().getBoolean(CHECKSUMS_KEY, true);
  }

  private java.nio.file.Path place(Path path) throws IOException {
    return mount.place(makeQualified(path));
  }

  private Stat find(Path path) throws IOException {
    return mount.find(makeQualified(path));
  }

  /** Makes a call on a file or a directory. Java would open a FIFO for most, and wait for ever. */
  private <T> T with(Path path, Call<T> call) throws IOException {
    Stat found = find(path);
    try {
      if (!found.exists()) {
        throw new FileNotFoundException("No such file or directory: " + path);
      }
      if (!found.isFile() && !found.isDirectory()) {
        throw new AccessControlException("Neither a file nor a directory: " + path);
      }
      return call.on(found);
    } catch (IOException e) {
      mount.root();
      throw Errors.using(e, found.file, path);
    }
  }

  private void change(Path path, Action action) throws IOException {
    statistics.incrementWriteOps(1);
    with(
        path,
        found -> {
          action.on(found);
          return null;
        });
  }

  private static Stat requireFile(Stat found, Path path) throws IOException {
    if (!found.isFile()) {
      throw new FileNotFoundException("Not a file: " + path);
    }
    return found;
  }

  private static OpenFile openFor(Stat found, Path path, StandardOpenOption option)
      throws IOException {
    return new OpenFile(requireFile(found, path).file, EnumSet.of(option));
  }

  // ---- Content ----

  @Override
  public FSDataInputStream open(Path path, int bufferSize) throws IOException {
    statistics.incrementReadOps(1);
    return with(
        path,
        found -> {
          OpenFile opened = openFor(found, path, StandardOpenOption.READ);
          return new FSDataInputStream(new RfsInputStream(opened, found.size(), statistics));
        });
  }

  @Override
  public FSDataOutputStream append(Path path, int bufferSize, Progressable progress)
      throws IOException {
    return appendTo(path, false);
  }

  private FSDataOutputStream appendTo(Path path, boolean syncOnClose) throws IOException {
    statistics.incrementWriteOps(1);
    return with(
        path,
        found -> {
          OpenFile opened = openFor(found, path, StandardOpenOption.WRITE);
          try {
            opened.claim(path);
            long size = opened.size();
            return new FSDataOutputStream(
                new RfsOutputStream(opened, size, syncOnClose), statistics, size);
          } catch (IOException e) {
            opened.close();
            throw e;
          }
        });
  }

  private int masked(FsPermission permission, FsPermission otherwise) {
    FsPermission asked = permission == null ? otherwise : permission;
    return asked.applyUMask(FsPermission.getUMask(getConf())).toShort();
  }

  private FSDataOutputStream createFile(
      Path path, int mode, EnumSet<CreateFlag> flags, short copies, boolean withParents)
      throws IOException {
    boolean syncOnClose = flags.contains(CreateFlag.SYNC_BLOCK);
    if (!flags.contains(CreateFlag.CREATE) || flags.contains(CreateFlag.APPEND)) {
      boolean exists = exists(path);
      CreateFlag.validate(path, exists, flags);
      if (exists && flags.contains(CreateFlag.APPEND)) {
        return appendTo(path, syncOnClose);
      }
    }
    statistics.incrementWriteOps(1);
    java.nio.file.Path file = place(path);
    int parentMode = withParents ? masked(null, FsPermission.getDirDefault()) : -1;
    // The default leaves the file with what its directory hands down.
    boolean setsCopies = copies > 0 && copies != getDefaultReplication(path);
    int firstMode = setsCopies ? mode | OWNER_READ_WRITE : mode; // which an xattr asks for
    boolean overwrite = flags.contains(CreateFlag.OVERWRITE);
    OpenFile opened = null;
    try {
      opened = Creation.file(mount, file, firstMode, overwrite, parentMode);
      if (setsCopies) {
        Copies.set(file, copies);
      }
      if (firstMode != mode) {
        Creation.setMode(Stat.of(file), mode);
      }
    } catch (IOException e) {
      if (opened != null) {
        opened.close();
      }
      mount.root();
      throw Errors.making(e, file, path);
    }
    return new FSDataOutputStream(new RfsOutputStream(opened, 0, syncOnClose), statistics);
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
        found -> {
          try (OpenFile opened = openFor(found, path, StandardOpenOption.WRITE)) {
            opened.claim(path);
            if (size < 0 || size > opened.size()) {
              throw new HadoopIllegalArgumentException("Cannot truncate " + path + " to " + size);
            }
            opened.truncate(size);
          }
        });
    return true;
  }

  // DistCp fails a copy whose temporary file has another kind of checksum than its source, as one
  // from HDFS would, but accepts one that has none.
  @Override
  public FileChecksum getFileChecksum(Path path, long length) throws IOException {
    if (length < 0) {
      throw new HadoopIllegalArgumentException("A negative length for the checksum of " + path);
    }
    statistics.incrementReadOps(1);
    boolean given = givesChecksums() && !path.getName().startsWith(DISTCP_TEMPORARY);
    return with(
        path,
        found -> {
          requireFile(found, path);
          return given ? Fingerprint.of(found.file, length) : null;
        });
  }

  @Override
  public void concat(Path target, Path[] sources) throws IOException {
    Stat to = with(target, found -> requireFile(found, target));
    List<java.nio.file.Path> files = new ArrayList<>();
    Set<Object> seen = new HashSet<>(Collections.singleton(to.ino));
    for (Path source : sources) {
      Stat from = with(source, found -> requireFile(found, source));
      if (from.size() == 0
          || !from.file.getParent().equals(to.file.getParent())
          || !seen.add(from.ino)) {
        throw new HadoopIllegalArgumentException(
            "A source must be named once, not be empty, and lie beside the target: " + source);
      }
      files.add(from.file);
    }
    if (files.isEmpty()) {
      throw new HadoopIllegalArgumentException("No sources given for " + target);
    }
    change(target, found -> appendAndRemove(found.file, files));
  }

  // The sources go only once the target is on disk, so a crash can repeat bytes but not lose any.
  private static void appendAndRemove(java.nio.file.Path target, List<java.nio.file.Path> sources)
      throws IOException {
    for (java.nio.file.Path source : sources) {
      Removal.check(Stat.of(source));
      OpenFile.requireNoWriter(source);
    }
    try (OpenFile to = new OpenFile(target, EnumSet.of(StandardOpenOption.WRITE))) {
      to.claim(target);
      long size = to.size();
      try {
        for (java.nio.file.Path source : sources) {
          Xattrs.tell(target, "append", Xattrs.ask(source, "ticket")); // shares its slices
        }
        to.sync();
      } catch (IOException e) {
        to.truncate(size);
        throw e;
      }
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
    Stat found = find(path);
    try {
      if (!found.isDirectory()) {
        Creation.directories(mount, found.file, mode);
      }
      return true;
    } catch (IOException e) {
      mount.root();
      throw Errors.making(e, found.file, path);
    }
  }

  @Override
  public boolean rename(Path from, Path to) throws IOException {
    statistics.incrementWriteOps(1);
    return Renames.lenient(mount, place(from), find(to), from + " to " + to);
  }

  @Override
  @SuppressWarnings("deprecation")
  protected void rename(Path from, Path to, Options.Rename... options) throws IOException {
    renameStrictly(
        from, to, options != null && Arrays.asList(options).contains(Options.Rename.OVERWRITE));
  }

  void renameStrictly(Path from, Path to, boolean overwrite) throws IOException {
    statistics.incrementWriteOps(1);
    Renames.strict(mount, place(from), place(to), overwrite, from + " to " + to);
  }

  @Override
  public boolean delete(Path path, boolean recursive) throws IOException {
    statistics.incrementWriteOps(1);
    java.nio.file.Path file = place(path);
    try {
      if (mount.isRoot(file)) {
        if (!recursive) {
          Trash.requireEmpty(file);
        }
        return false;
      }
      try {
        Files.delete(file);
      } catch (DirectoryNotEmptyException e) {
        if (recursive) {
          Trash.deleteTree(mount, file);
        } else {
          Trash.requireEmpty(file);
          Files.delete(file);
        }
      }
      return true;
    } catch (IOException e) {
      mount.root();
      if (e instanceof NoSuchFileException || Errors.cannotExist(e, file)) {
        return false;
      }
      throw Errors.using(e, file, path);
    }
  }

  @Override
  public FileStatus getFileStatus(Path path) throws IOException {
    statistics.incrementReadOps(1);
    Path qualified = makeQualified(path);
    return with(qualified, found -> new RfsFileStatus(found, qualified));
  }

  @Override
  public FileStatus[] listStatus(Path path) throws IOException {
    return list(path, false).toArray(new FileStatus[0]);
  }

  @Override
  protected RemoteIterator<LocatedFileStatus> listLocatedStatus(Path path, PathFilter filter)
      throws IOException {
    List<FileStatus> statuses = list(path, true);
    statuses.removeIf(status -> !filter.accept(status.getPath()));
    Iterator<FileStatus> rest = statuses.iterator();
    return new RemoteIterator<LocatedFileStatus>() {
      @Override
      public boolean hasNext() {
        return rest.hasNext();
      }

      @Override
      public LocatedFileStatus next() throws IOException {
        FileStatus status = rest.next();
        if (status instanceof LocatedFileStatus) {
          return (LocatedFileStatus) status;
        }
        return new LocatedFileStatus(
            status, status.isFile() ? getFileBlockLocations(status, 0, status.getLen()) : null);
      }
    };
  }

  /** With {@code located}, those whose blocks came with the listing are LocatedFileStatus. */
  private List<FileStatus> list(Path path, boolean located) throws IOException {
    statistics.incrementReadOps(1);
    Path qualified = makeQualified(path);
    return with(
        qualified,
        found ->
            found.isDirectory()
                ? listEntries(found.file, qualified, located)
                : new ArrayList<>(Collections.singleton(new RfsFileStatus(found, qualified))));
  }

  /** Hadoop has no use for symlinks, so each is shown as what it leads to. */
  private List<FileStatus> listEntries(java.nio.file.Path directory, Path parent, boolean located)
      throws IOException {
    String prefix = parent.isRoot() ? "/" : parent.toUri().getPath() + "/";
    List<FileStatus> statuses = new ArrayList<>();
    for (Listing.Entry entry : Listing.of(directory, located)) {
      Path path = new Path(SCHEME, null, prefix + entry.name);
      Stat stat = entry.stat;
      try {
        if (stat.isLink()) {
          statuses.add(getFileStatus(path));
        } else if (stat.isFile() || stat.isDirectory()) {
          FileStatus status = new RfsFileStatus(stat, path, entry.copies);
          statuses.add(
              entry.ranges == null
                  ? status
                  : new LocatedFileStatus(status, Copies.blocks(entry.ranges, stat.size())));
        }
      } catch (NoSuchFileException | FileNotFoundException | AccessControlException e) {
        LOGGER.debug("{} is gone, or is a symlink to nothing in the mount", path, e);
      }
    }
    return statuses;
  }

  // ---- Attributes ----

  @Override
  public void setPermission(Path path, FsPermission permission) throws IOException {
    change(path, found -> Creation.setMode(found, permission.toShort()));
  }

  @Override
  public void setOwner(Path path, String user, String group) throws IOException {
    if (user == null && group == null) {
      throw new IOException("Neither a user nor a group is given for " + path);
    }
    change(
        path,
        found -> {
          UserPrincipalLookupService names =
              FileSystems.getDefault().getUserPrincipalLookupService();
          UserPrincipal newUser;
          GroupPrincipal newGroup;
          try {
            newUser = user == null ? null : names.lookupPrincipalByName(user);
            newGroup = group == null ? null : names.lookupPrincipalByGroupName(group);
          } catch (UserPrincipalNotFoundException e) {
            throw new IOException(
                "This machine has no user or group " + e.getName() + ": " + path, e);
          }
          PosixFileAttributeView view =
              Files.getFileAttributeView(found.file, PosixFileAttributeView.class);
          if (newUser != null) {
            view.setOwner(newUser);
          }
          if (newGroup != null) {
            view.setGroup(newGroup);
          }
        });
  }

  @Override
  public void setTimes(Path path, long mtime, long atime) throws IOException {
    FileTime modified = mtime < 0 ? null : FileTime.fromMillis(mtime);
    FileTime accessed = atime < 0 ? null : FileTime.fromMillis(atime);
    change(
        path,
        found ->
            Files.getFileAttributeView(found.file, BasicFileAttributeView.class)
                .setTimes(modified, accessed, null));
  }

  @Override
  public void setXAttr(Path path, String name, byte[] value, EnumSet<XAttrSetFlag> flags)
      throws IOException {
    change(path, found -> Xattrs.set(found.file, name, value, flags));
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
    return with(path, found -> Xattrs.get(found.file, names));
  }

  @Override
  public List<String> listXAttrs(Path path) throws IOException {
    return with(path, found -> Xattrs.list(found.file));
  }

  @Override
  public void removeXAttr(Path path, String name) throws IOException {
    change(path, found -> Xattrs.remove(found.file, name));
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
      change(path, found -> Copies.set(requireFile(found, path).file, copies));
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
    return with(
        status.getPath(), found -> Copies.locate(found.file, status.getLen(), start, length));
  }

  @Override
  public FsStatus getStatus(Path path) throws IOException {
    FileStore store = Files.getFileStore(mount.root());
    long total = store.getTotalSpace();
    return new FsStatus(total, total - store.getUnallocatedSpace(), store.getUsableSpace());
  }
}
