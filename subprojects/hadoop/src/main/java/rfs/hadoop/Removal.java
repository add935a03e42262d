package rfs.hadoop;

import java.io.IOException;
import java.nio.file.AccessDeniedException;
import java.nio.file.AccessMode;
import java.nio.file.Files;
import java.nio.file.LinkOption;
import java.nio.file.Path;
import java.util.List;

/** HDFS refuses a removal whole or not at all. So these checks come before the first change. */
final class Removal {
  private static final String SNAPSHOTS = ".snapshots";
  private static final int STICKY = 01000;

  private Removal() {}

  private static void requireChangeable(Stat directory) throws IOException {
    Path file = directory.file;
    file.getFileSystem().provider().checkAccess(file, AccessMode.WRITE, AccessMode.EXECUTE);
  }

  private static void requireUnstuck(Stat directory, Stat entry) throws IOException {
    if ((directory.mode() & STICKY) != 0
        && !Self.actsAsOwnerOf(directory)
        && !Self.actsAsOwnerOf(entry)) {
      throw new AccessDeniedException(entry.file.toString());
    }
  }

  /** Throws for the root of a tree that has snapshots. Elsewhere that name is an ordinary one. */
  static void requireNoSnapshots(Path file) throws IOException {
    Path snapshots = file.resolve(SNAPSHOTS);
    if (Files.isDirectory(file, LinkOption.NOFOLLOW_LINKS)
        && Files.isDirectory(snapshots, LinkOption.NOFOLLOW_LINKS)
        && !Trash.entries(snapshots).isEmpty()
        && !Trash.entries(file).contains(snapshots)) {
      throw new IOException(file + " has snapshots; remove them first, with rfs snapshot delete");
    }
  }

  /** Throws unless the name, and all below it, can be removed. */
  static void check(Stat found) throws IOException {
    Stat parent = Stat.of(found.file.getParent());
    requireChangeable(parent);
    requireUnstuck(parent, found);
    checkBelow(found);
  }

  private static void checkBelow(Stat directory) throws IOException {
    if (!directory.isDirectory()) {
      return;
    }
    requireNoSnapshots(directory.file);
    List<Path> entries = Trash.entries(directory.file);
    if (!entries.isEmpty()) {
      requireChangeable(directory);
    }
    for (Path file : entries) {
      Stat entry = Stat.of(file);
      if (entry.exists()) {
        requireUnstuck(directory, entry);
        checkBelow(entry);
      }
    }
  }
}
