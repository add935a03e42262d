package rfs.hadoop;

import java.io.FileNotFoundException;
import java.io.IOException;
import java.nio.file.DirectoryNotEmptyException;
import java.nio.file.Files;
import java.nio.file.LinkOption;
import java.nio.file.NoSuchFileException;
import java.nio.file.Path;
import java.nio.file.StandardCopyOption;
import java.nio.file.attribute.BasicFileAttributes;
import org.apache.hadoop.fs.FileAlreadyExistsException;
import org.apache.hadoop.fs.ParentNotDirectoryException;
import org.apache.hadoop.security.AccessControlException;

/** HDFS's two kinds of rename, each as one atomic rename(2). */
final class Renames {
  private Renames() {}

  private static BasicFileAttributes stat(Path file) throws IOException {
    try {
      return Files.readAttributes(file, BasicFileAttributes.class, LinkOption.NOFOLLOW_LINKS);
    } catch (NoSuchFileException e) {
      return null;
    } catch (IOException e) {
      IOException error = Errors.using(e, file, file);
      if (error instanceof FileNotFoundException) {
        return null;
      }
      throw error;
    }
  }

  /** Moves into a directory that exists, never replaces, and says false for most refusals. */
  static boolean lenient(Mount mount, Path from, Path destination) throws IOException {
    Path root = mount.root();
    if (from.equals(root)) {
      return false;
    }
    BasicFileAttributes there = stat(destination);
    boolean into = there != null && there.isDirectory();
    Path to = into ? destination.resolve(from.getFileName()) : destination;
    if (to.equals(from)) {
      return stat(from) != null;
    }
    if (to.startsWith(from) || (there != null && !into)) {
      return false;
    }
    try {
      mount.renameExclusively(from, to);
      return true;
    } catch (IOException e) {
      IOException error = Errors.making(e, to, from + " to " + to);
      if (error instanceof AccessControlException) {
        throw error;
      }
      mount.root();
      if (error instanceof FileNotFoundException
          || error instanceof FileAlreadyExistsException
          || error instanceof ParentNotDirectoryException
          || stat(from) == null) {
        return false;
      }
      throw error;
    }
  }

  /** Throws for every refusal. It replaces a file by a file, or an empty directory by another. */
  static void strict(Mount mount, Path from, Path to, boolean overwrite, String what)
      throws IOException {
    BasicFileAttributes source = stat(from);
    if (source == null) {
      throw new FileNotFoundException("No such source: " + what);
    }
    if (from.equals(to)) {
      throw new FileAlreadyExistsException("The source and the destination are the same: " + what);
    }
    if (to.startsWith(from) || to.equals(mount.root())) {
      throw new IOException("Cannot rename the root, onto it, or to below the source: " + what);
    }
    BasicFileAttributes target = stat(to);
    if (target != null && target.isDirectory() != source.isDirectory()) {
      throw new IOException("One is a directory and the other is not: " + what);
    }
    try {
      if (overwrite) {
        if (target != null && target.isDirectory() && !Trash.visibleEntries(to).isEmpty()) {
          throw new DirectoryNotEmptyException(to.toString());
        }
        Files.move(from, to, StandardCopyOption.ATOMIC_MOVE);
      } else {
        mount.renameExclusively(from, to);
      }
    } catch (IOException e) {
      throw Errors.making(e, to, what);
    }
  }
}
