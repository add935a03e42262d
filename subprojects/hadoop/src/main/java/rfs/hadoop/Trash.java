package rfs.hadoop;

import java.io.IOException;
import java.nio.file.DirectoryIteratorException;
import java.nio.file.DirectoryNotEmptyException;
import java.nio.file.DirectoryStream;
import java.nio.file.Files;
import java.nio.file.LinkOption;
import java.nio.file.NoSuchFileException;
import java.nio.file.Path;
import java.nio.file.StandardCopyOption;
import java.util.ArrayList;
import java.util.List;
import java.util.UUID;
import java.util.concurrent.TimeUnit;
import java.util.regex.Pattern;

/** Deletes a tree in one step, by giving it a name that listings leave out and then emptying it. */
final class Trash {
  private static final String PREFIX = ".rfs-deleted-";
  private static final Pattern NAME =
      Pattern.compile(Pattern.quote(PREFIX) + "\\d{1,18}-[0-9a-f-]{36}");
  private static final long ABANDONED_AFTER_MS = TimeUnit.HOURS.toMillis(1);
  private static final int TRIES_MAX = 5;

  private Trash() {}

  static boolean isHidden(String name) {
    return name.startsWith(PREFIX) && NAME.matcher(name).matches();
  }

  static Path hiddenBeside(Path file) {
    return file.resolveSibling(PREFIX + System.currentTimeMillis() + "-" + UUID.randomUUID());
  }

  static void deleteTree(Mount mount, Path directory) throws IOException {
    Removal.check(Stat.of(directory));
    Path hidden = hiddenBeside(directory);
    Files.move(directory, hidden, StandardCopyOption.ATOMIC_MOVE);
    try {
      remove(hidden);
    } catch (IOException e) {
      // Rights may have changed since the check. What is left must not stay out of sight.
      if (!Files.exists(directory, LinkOption.NOFOLLOW_LINKS)) {
        mount.renameExclusively(hidden, directory);
      }
      throw e;
    }
  }

  static List<Path> entries(Path directory) throws IOException {
    List<Path> entries = new ArrayList<>();
    try (DirectoryStream<Path> stream = Files.newDirectoryStream(directory)) {
      stream.forEach(entries::add);
    } catch (DirectoryIteratorException e) {
      throw e.getCause();
    }
    return entries;
  }

  private static void remove(Path path) throws IOException {
    // A call that was under way when the tree was hidden may still add to it.
    for (int tries = 1; ; tries++) {
      try {
        if (Files.isDirectory(path, LinkOption.NOFOLLOW_LINKS)) {
          for (Path entry : entries(path)) {
            remove(entry);
          }
        }
        Files.delete(path);
        return;
      } catch (NoSuchFileException e) {
        return; // Somebody else is sweeping it too.
      } catch (DirectoryNotEmptyException e) {
        if (tries == TRIES_MAX) {
          throw new IOException("Files keep appearing in " + path, e);
        }
      }
    }
  }

  /** Throws if a listing would show anything. Otherwise it finishes the deletes under way there. */
  static void requireEmpty(Path directory) throws IOException {
    List<Path> entries = entries(directory);
    if (!entries.stream().allMatch(entry -> isHidden(entry.getFileName().toString()))) {
      throw new DirectoryNotEmptyException(directory.toString());
    }
    for (Path entry : entries) {
      remove(entry);
    }
  }

  /** Says whether a listing shows the entry, and sweeps it away if a crash has left it. */
  static boolean isShown(String name, Path entry) {
    if (isHidden(name) && hiddenAtMs(name) < System.currentTimeMillis() - ABANDONED_AFTER_MS) {
      sweep(entry);
    }
    return !isHidden(name);
  }

  private static long hiddenAtMs(String name) {
    return Long.parseLong(name.substring(PREFIX.length(), name.indexOf('-', PREFIX.length())));
  }

  static void sweep(Path entry) {
    try {
      remove(entry);
    } catch (IOException e) {
      RfsFileSystem.LOGGER.debug("Left {} for a user who may delete it", entry, e);
    }
  }
}
