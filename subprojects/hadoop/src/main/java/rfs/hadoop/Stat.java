package rfs.hadoop;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.LinkOption;
import java.nio.file.NoSuchFileException;
import java.nio.file.Path;
import java.nio.file.attribute.FileTime;
import java.util.Map;

/** What one lstat(2) said of a name. It is passed on, as asking again may cost a request. */
final class Stat {
  private static final String FIELDS = "unix:mode,ino,uid,gid,size,lastModifiedTime,lastAccessTime";
  private static final int TYPE = 0170000;
  private static final int DIRECTORY = 0040000;
  private static final int REGULAR = 0100000;
  private static final int LINK = 0120000;

  final Path file;
  final long ino;
  final int uid;
  final int gid;
  private final int mode; // 0 for a missing name
  private final long size;
  private final FileTime modified;
  private final FileTime accessed;

  Stat(
      Path file,
      long ino,
      int mode,
      int uid,
      int gid,
      long size,
      FileTime modified,
      FileTime accessed) {
    this.file = file;
    this.ino = ino;
    this.mode = mode;
    this.uid = uid;
    this.gid = gid;
    this.size = size;
    this.modified = modified;
    this.accessed = accessed;
  }

  /** A missing name is no error. */
  static Stat of(Path file) throws IOException {
    try {
      Map<String, Object> fields = Files.readAttributes(file, FIELDS, LinkOption.NOFOLLOW_LINKS);
      return new Stat(
          file,
          (Long) fields.get("ino"),
          (Integer) fields.get("mode"),
          (Integer) fields.get("uid"),
          (Integer) fields.get("gid"),
          (Long) fields.get("size"),
          (FileTime) fields.get("lastModifiedTime"),
          (FileTime) fields.get("lastAccessTime"));
    } catch (IOException e) {
      if (e instanceof NoSuchFileException || Errors.cannotExist(e, file)) {
        return missing(file);
      }
      throw e;
    }
  }

  static Stat missing(Path file) {
    return new Stat(file, 0, 0, 0, 0, 0, null, null);
  }

  boolean exists() {
    return mode != 0;
  }

  boolean isDirectory() {
    return (mode & TYPE) == DIRECTORY;
  }

  boolean isFile() {
    return (mode & TYPE) == REGULAR;
  }

  boolean isLink() {
    return (mode & TYPE) == LINK;
  }

  int mode() {
    return mode & ~TYPE;
  }

  long size() {
    return size;
  }

  FileTime modified() {
    return modified;
  }

  long modifiedMs() {
    return modified().toMillis();
  }

  long accessedMs() {
    return accessed.toMillis();
  }
}
