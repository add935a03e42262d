package rfs.hadoop;

import java.io.IOException;
import java.nio.file.DirectoryIteratorException;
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
import java.util.regex.Matcher;
import java.util.regex.Pattern;

/** Deletes a tree in one step, by giving it a name that listings leave out and then emptying it. */
final class Trash {
  private static final String PREFIX = ".rfs-deleted-";
  private static final Pattern NAME =
      Pattern.compile(Pattern.quote(PREFIX) + "(\\d{1,18})-[0-9a-f-]{36}");
  private static final long ABANDONED_AFTER_MS = TimeUnit.HOURS.toMillis(1);

  private Trash() {}

  static void deleteTree(Path directory) throws IOException {
    Path hidden =
        directory.resolveSibling(PREFIX + System.currentTimeMillis() + "-" + UUID.randomUUID());
    Files.move(directory, hidden, StandardCopyOption.ATOMIC_MOVE);
    try {
      remove(hidden);
    } catch (IOException e) {
      // What may not be deleted, such as another user's files, must not stay out of sight.
      if (!Files.exists(directory, LinkOption.NOFOLLOW_LINKS)) {
        Files.move(hidden, directory, StandardCopyOption.ATOMIC_MOVE);
      }
      throw e;
    }
  }

  private static List<Path> entries(Path directory) throws IOException {
    List<Path> entries = new ArrayList<>();
    try (DirectoryStream<Path> stream = Files.newDirectoryStream(directory)) {
      stream.forEach(entries::add);
    } catch (DirectoryIteratorException e) {
      throw e.getCause();
    }
    return entries;
  }

  private static void remove(Path path) throws IOException {
    try {
      if (Files.isDirectory(path, LinkOption.NOFOLLOW_LINKS)) {
        for (Path entry : entries(path)) {
          remove(entry);
        }
      }
      Files.delete(path);
    } catch (NoSuchFileException e) {
      return; // Somebody else is sweeping it too.
    }
  }

  /** Lists a directory without what is being deleted, and sweeps away what a crash has left. */
  static List<Path> visibleEntries(Path directory) throws IOException {
    List<Path> visible = new ArrayList<>();
    for (Path entry : entries(directory)) {
      Matcher name = NAME.matcher(entry.getFileName().toString());
      if (!name.matches()) {
        visible.add(entry);
      } else if (Long.parseLong(name.group(1)) < System.currentTimeMillis() - ABANDONED_AFTER_MS) {
        sweep(entry);
      }
    }
    return visible;
  }

  private static void sweep(Path entry) {
    try {
      remove(entry);
    } catch (IOException e) {
      RfsFileSystem.LOGGER.debug("Left {} for a user who may delete it", entry, e);
    }
  }
}
