package rfs.hadoop;

import java.io.IOException;
import java.nio.file.AccessMode;
import java.nio.file.FileAlreadyExistsException;
import java.nio.file.Files;
import java.nio.file.NoSuchFileException;
import java.nio.file.Path;
import java.nio.file.StandardOpenOption;
import java.nio.file.attribute.FileAttribute;
import java.nio.file.attribute.PosixFilePermission;
import java.nio.file.attribute.PosixFilePermissions;
import java.util.EnumSet;
import java.util.Set;

/** Makes files and directories with exactly the mode asked for, whatever the process's umask. */
final class Creation {
  private static final int OWNER_WRITE_SEARCH = 0300;
  private static final int SET_GROUP_ID = 02000;
  private static final int STICKY = 01000;

  /** The bits that open(2) and mkdir(2) drop. A mode without them needs no second call. */
  private static final int DROPPED = Self.UMASK | STICKY;

  private Creation() {}

  private static FileAttribute<Set<PosixFilePermission>> asAttribute(int mode) {
    Set<PosixFilePermission> permissions = EnumSet.noneOf(PosixFilePermission.class);
    for (PosixFilePermission permission : PosixFilePermission.values()) {
      if ((mode & (0400 >> permission.ordinal())) != 0) {
        permissions.add(permission);
      }
    }
    return PosixFilePermissions.asFileAttribute(permissions);
  }

  /** Hadoop has no set-group-id bit, so one that a directory inherited stays. */
  static void setMode(Stat stat, int mode) throws IOException {
    if ((stat.mode() & 01777) != mode) {
      Files.setAttribute(stat.file, "unix:mode", mode | (stat.mode() & SET_GROUP_ID));
    }
  }

  private static void restoreDropped(Path file, int mode) throws IOException {
    if ((mode & DROPPED) != 0) {
      setMode(Stat.of(file), mode);
    }
  }

  /** Makes the directory and its parents. One that exists is left as it is. */
  static void directories(Mount mount, Path directory, int mode) throws IOException {
    try {
      try {
        Files.createDirectory(directory, asAttribute(mode));
      } catch (NoSuchFileException e) {
        parents(mount, directory, mode | OWNER_WRITE_SEARCH);
        Files.createDirectory(directory, asAttribute(mode));
      }
    } catch (FileAlreadyExistsException e) {
      if (Files.isDirectory(directory)) {
        return;
      }
      throw e;
    }
    restoreDropped(directory, mode);
  }

  private static void parents(Mount mount, Path file, int mode) throws IOException {
    // A mount point that has been left bare also says "no such file".
    if (!file.getParent().startsWith(mount.root())) {
      throw new NoSuchFileException(file.toString());
    }
    if (Names.isTooLong(file)) {
      throw new IOException("A name has at most 255 bytes: " + file);
    }
    directories(mount, file.getParent(), mode);
  }

  /**
   * Makes a new file. To overwrite is to unlink first, as a stale writer must not write into ours.
   * Parents are made with {@code parentMode}, or not at all if that is negative.
   */
  static OpenFile file(Mount mount, Path file, int mode, boolean overwrite, int parentMode)
      throws IOException {
    for (boolean madeParents = parentMode < 0; ; ) {
      try {
        return openNew(file, mode);
      } catch (NoSuchFileException e) {
        if (madeParents) {
          throw e;
        }
        parents(mount, file, parentMode | OWNER_WRITE_SEARCH);
        madeParents = true;
      } catch (FileAlreadyExistsException e) {
        if (!overwrite || !makeWay(Stat.of(file))) {
          throw e;
        }
      }
    }
  }

  /** As in HDFS, only somebody who may write a file may overwrite it. */
  private static boolean makeWay(Stat old) throws IOException {
    if (old.isDirectory()) {
      return false;
    }
    try {
      if (old.isFile()) {
        old.file.getFileSystem().provider().checkAccess(old.file, AccessMode.WRITE);
      }
      Files.delete(old.file);
    } catch (NoSuchFileException e) {
      RfsFileSystem.LOGGER.debug("Somebody else has removed {}", old.file, e);
    }
    return true;
  }

  private static OpenFile openNew(Path file, int mode) throws IOException {
    OpenFile opened =
        new OpenFile(
            file,
            EnumSet.of(StandardOpenOption.CREATE_NEW, StandardOpenOption.WRITE),
            asAttribute(mode));
    try {
      opened.claim(file);
      restoreDropped(file, mode);
      return opened;
    } catch (IOException e) {
      opened.close();
      throw e;
    }
  }
}
