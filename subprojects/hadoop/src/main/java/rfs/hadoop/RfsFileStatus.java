package rfs.hadoop;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.LinkOption;
import java.nio.file.Path;
import java.nio.file.attribute.FileTime;
import java.nio.file.attribute.UserPrincipal;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.permission.FsPermission;

/** A file's status from one stat. The number of copies costs more, so it is read when asked for. */
final class RfsFileStatus extends FileStatus {
  private static final long serialVersionUID = 1L;
  private static final String FIELDS =
      "unix:mode,uid,gid,size,isDirectory,isSymbolicLink,lastModifiedTime,lastAccessTime";
  private static final Map<Object, String> USERS = new ConcurrentHashMap<>();
  private static final Map<Object, String> GROUPS = new ConcurrentHashMap<>();

  private final transient Path file;
  private final boolean link;
  private short copies;

  private RfsFileStatus(Path file, org.apache.hadoop.fs.Path path, Map<String, Object> stat)
      throws IOException {
    super(
        isDirectory(stat) ? 0 : (Long) stat.get("size"),
        isDirectory(stat),
        0,
        isDirectory(stat) ? 0 : RfsFileSystem.BLOCK_BYTES,
        ((FileTime) stat.get("lastModifiedTime")).toMillis(),
        ((FileTime) stat.get("lastAccessTime")).toMillis(),
        new FsPermission((short) ((Integer) stat.get("mode") & 01777)),
        nameOf(USERS, stat, file, "uid", "owner"),
        nameOf(GROUPS, stat, file, "gid", "group"),
        path);
    this.file = file;
    this.link = (Boolean) stat.get("isSymbolicLink");
  }

  /** Hadoop has no use for symlinks, so the caller follows one instead of showing it. */
  boolean isLink() {
    return link;
  }

  static RfsFileStatus read(Path file, org.apache.hadoop.fs.Path path) throws IOException {
    return new RfsFileStatus(
        file, path, Files.readAttributes(file, FIELDS, LinkOption.NOFOLLOW_LINKS));
  }

  private static boolean isDirectory(Map<String, Object> stat) {
    return (Boolean) stat.get("isDirectory");
  }

  private static String nameOf(
      Map<Object, String> known, Map<String, Object> stat, Path file, String id, String principal)
      throws IOException {
    String name = known.get(stat.get(id));
    if (name == null) {
      // The id is read again beside the name, in case the owner has just changed.
      Map<String, Object> both =
          Files.readAttributes(file, "unix:" + id + "," + principal, LinkOption.NOFOLLOW_LINKS);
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
