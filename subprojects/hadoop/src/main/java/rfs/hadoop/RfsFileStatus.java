package rfs.hadoop;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.LinkOption;
import java.nio.file.Path;
import java.nio.file.attribute.UserPrincipal;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.permission.FsPermission;

/** A file's status from one stat. The number of copies costs more, so it is read when asked for. */
final class RfsFileStatus extends FileStatus {
  private static final long serialVersionUID = 1L;
  private static final Map<Object, String> USERS = new ConcurrentHashMap<>();
  private static final Map<Object, String> GROUPS = new ConcurrentHashMap<>();

  private final transient Path file;
  private short copies;

  RfsFileStatus(Stat stat, org.apache.hadoop.fs.Path path) throws IOException {
    this(stat, path, (short) 0);
  }

  /** The copies are 0 if they are not known. */
  RfsFileStatus(Stat stat, org.apache.hadoop.fs.Path path, short copies) throws IOException {
    super(
        stat.isDirectory() ? 0 : stat.size(),
        stat.isDirectory(),
        0,
        stat.isDirectory() ? 0 : RfsFileSystem.BLOCK_BYTES,
        stat.modifiedMs(),
        stat.accessedMs(),
        new FsPermission((short) (stat.mode() & 01777)),
        nameOf(USERS, stat.uid, stat, "uid", "owner"),
        nameOf(GROUPS, stat.gid, stat, "gid", "group"),
        path);
    this.file = stat.file;
    this.copies = copies;
  }

  private static String nameOf(
      Map<Object, String> known, int number, Stat stat, String id, String principal)
      throws IOException {
    String name = known.get(number);
    if (name == null) {
      // The id is read again beside the name, in case the owner has just changed.
      Map<String, Object> both =
          Files.readAttributes(
              stat.file, "unix:" + id + "," + principal, LinkOption.NOFOLLOW_LINKS);
      name = ((UserPrincipal) both.get(principal)).getName();
      known.put(both.get(id), name);
    }
    return name;
  }

  /** Gives 0 for a directory, and for a file that is gone or that this user may not read. */
  @Override
  public short getReplication() {
    if (copies == 0 && file != null && isFile()) {
      try {
        copies = Copies.of(file);
      } catch (IOException e) {
        return 0;
      }
    }
    return copies;
  }
}
