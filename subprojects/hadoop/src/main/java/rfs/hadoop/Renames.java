package rfs.hadoop;

import java.io.FileNotFoundException;
import java.io.IOException;
import java.nio.file.AtomicMoveNotSupportedException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.StandardCopyOption;
import org.apache.hadoop.fs.FileAlreadyExistsException;
import org.apache.hadoop.fs.ParentNotDirectoryException;
import org.apache.hadoop.security.AccessControlException;

/**
 * HDFS's two kinds of rename, each as one atomic rename(2). Both look at the final name first: the
 * kernel calls a rename onto another link of the same file a success, without asking the mount.
 */
final class Renames {
  private Renames() {}

  private static Stat stat(Path file, String what) throws IOException {
    try {
      return Stat.of(file);
    } catch (IOException e) {
      throw Errors.using(e, file, what);
    }
  }

  private static void move(Mount mount, Path from, Path to, boolean overwrite) throws IOException {
    Removal.requireNoSnapshots(from);
    try {
      if (overwrite) {
        Files.move(from, to, StandardCopyOption.ATOMIC_MOVE);
      } else {
        mount.renameExclusively(from, to);
      }
    } catch (AtomicMoveNotSupportedException e) {
      Crossing.move(mount, from, to, overwrite);
    }
  }

  /** Moves into a directory that exists, never replaces, and says false for most refusals. */
  static boolean lenient(Mount mount, Path from, Stat destination, String what) throws IOException {
    if (mount.isRoot(from)) {
      return false;
    }
    Stat target =
        destination.isDirectory()
            ? stat(destination.file.resolve(from.getFileName()), what)
            : destination;
    Path to = target.file;
    if (to.equals(from)) {
      return target.exists();
    }
    if (to.startsWith(from) || target.exists()) {
      return false;
    }
    try {
      move(mount, from, to, false);
      return true;
    } catch (IOException e) {
      mount.root();
      IOException error = Errors.making(e, to, what);
      if (error instanceof AccessControlException) {
        throw error;
      }
      if (error instanceof FileNotFoundException
          || error instanceof FileAlreadyExistsException
          || error instanceof ParentNotDirectoryException
          || !stat(from, what).exists()
          || stat(to, what).exists()) {
        return false;
      }
      throw error;
    }
  }

  /** Throws for every refusal. It replaces a file by a file, or an empty directory by another. */
  static void strict(Mount mount, Path from, Path to, boolean overwrite, String what)
      throws IOException {
    Stat source = stat(from, what);
    if (!source.exists()) {
      mount.root();
      throw new FileNotFoundException("No such source: " + what);
    }
    if (from.equals(to)) {
      throw new FileAlreadyExistsException("The source and the destination are the same: " + what);
    }
    if (to.startsWith(from) || mount.isRoot(to)) {
      throw new IOException("Cannot rename the root, onto it, or to below the source: " + what);
    }
    Stat target = stat(to, what);
    if (target.exists() && target.isDirectory() != source.isDirectory()) {
      throw new IOException("One is a directory and the other is not: " + what);
    }
    if (target.exists() && !overwrite) {
      throw new FileAlreadyExistsException("Already exists: " + what);
    }
    try {
      if (target.exists() && target.ino == source.ino) {
        Files.delete(from);
      } else {
        if (target.isDirectory()) {
          Trash.requireEmpty(to);
        }
        move(mount, from, to, overwrite);
      }
    } catch (IOException e) {
      mount.root();
      throw Errors.making(e, to, what);
    }
  }
}
