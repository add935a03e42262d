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
  private final Map<String, Object> fields;
  private final int mode;

  private Stat(Path file, Map<String, Object> fields) {
    this.file = file;
    this.fields = fields;
    this.mode = fields == null ? 0 : (Integer) fields.get("mode");
  }

  /** A missing name is no error. */
  static Stat of(Path file) throws IOException {
    try {
      return new Stat(file, Files.readAttributes(file, FIELDS, LinkOption.NOFOLLOW_LINKS));
    } catch (IOException e) {
      if (e instanceof NoSuchFileException || Errors.cannotExist(e, file)) {
        return missing(file);
      }
      throw e;
    }
  }

  static Stat missing(Path file) {
    return new Stat(file, null);
  }

  boolean exists() {
    return fields != null;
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
    return (Long) fields.get("size");
  }

  /** Gives "ino", "uid" or "gid". */
  Object id(String name) {
    return fields.get(name);
  }

  FileTime modified() {
    return (FileTime) fields.get("lastModifiedTime");
  }

  long modifiedMs() {
    return modified().toMillis();
  }

  long accessedMs() {
    return ((FileTime) fields.get("lastAccessTime")).toMillis();
  }
}
