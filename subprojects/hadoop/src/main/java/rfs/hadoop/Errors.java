package rfs.hadoop;

import java.io.FileNotFoundException;
import java.io.IOException;
import java.nio.file.AccessDeniedException;
import java.nio.file.DirectoryNotEmptyException;
import java.nio.file.FileSystemException;
import java.nio.file.Files;
import java.nio.file.NoSuchFileException;
import java.nio.file.Path;
import java.nio.file.attribute.BasicFileAttributes;
import org.apache.hadoop.fs.FileAlreadyExistsException;
import org.apache.hadoop.fs.ParentNotDirectoryException;
import org.apache.hadoop.fs.PathIsNotEmptyDirectoryException;
import org.apache.hadoop.security.AccessControlException;

/** Turns the exceptions of java.nio into those that HDFS throws. */
final class Errors {
  private Errors() {}

  /** For a call that makes something: a file among the parents is named as such. */
  static IOException making(IOException error, Path file, Object path) {
    if (hasFileAbove(error, file)) {
      return caused(new ParentNotDirectoryException("A parent is not a directory: " + path), error);
    }
    return using(error, file, path);
  }

  /** For a call on something that should exist. */
  static IOException using(IOException error, Path file, Object path) {
    if (error instanceof NoSuchFileException || hasFileAbove(error, file)) {
      return caused(new FileNotFoundException("No such file or directory: " + path), error);
    }
    if (error instanceof java.nio.file.FileAlreadyExistsException) {
      return caused(new FileAlreadyExistsException("Already exists: " + path), error);
    }
    if (error instanceof DirectoryNotEmptyException) {
      return caused(new PathIsNotEmptyDirectoryException(path.toString()), error);
    }
    if (error instanceof AccessDeniedException || isNotPermitted(error)) {
      return caused(new AccessControlException("Permission denied: " + path), error);
    }
    return error;
  }

  /** For ENOTDIR and ENAMETOOLONG. */
  static boolean cannotExist(IOException error, Path file) {
    return error.getClass() == FileSystemException.class
        && (Names.isTooLong(file) || hasFileAbove(error, file));
  }

  // Java gives no class to EPERM, nor to any error of an xattr. In a translated locale they stay
  // plain IOExceptions.
  private static boolean isNotPermitted(IOException error) {
    if (!(error instanceof FileSystemException)) {
      return false;
    }
    String reason = String.valueOf(((FileSystemException) error).getReason());
    return reason.endsWith("Operation not permitted") || reason.endsWith("Permission denied");
  }

  // ENOTDIR has no class either, so look.
  private static boolean hasFileAbove(IOException error, Path file) {
    if (error.getClass() != FileSystemException.class) {
      return false;
    }
    for (Path above = file.getParent(); above != null; above = above.getParent()) {
      if (Files.exists(above)) {
        try {
          return !Files.readAttributes(above, BasicFileAttributes.class).isDirectory();
        } catch (IOException e) {
          return false;
        }
      }
    }
    return false;
  }

  private static IOException caused(IOException error, IOException cause) {
    error.addSuppressed(cause);
    return error;
  }
}
