package rfs.hadoop;

import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.OutputStream;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.StandardCopyOption;
import java.nio.file.StandardOpenOption;
import java.util.Arrays;
import java.util.EnumSet;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.UUID;
import java.util.stream.Collectors;

/**
 * A move into or out of a tree, which rename(2) refuses.
 *
 * <p>A hidden copy is made and synced, and gets the new name in one step. Only then does the
 * original go, in one step too. So a crash can leave both, but never neither, nor a part.
 */
final class Crossing {
  private Crossing() {}

  static void move(Mount mount, Path from, Path to, boolean overwrite) throws IOException {
    Removal.check(Stat.of(from));
    Map<Path, List<Object>> before = survey(from);
    Path copy = Trash.hiddenBeside(to);
    try {
      copy(from, copy);
      for (Path below : before.keySet()) {
        finish(Stat.of(from.resolve(below)), copy.resolve(below));
      }
      // After an hour, a listing takes a hidden name for abandoned and sweeps it.
      copy = Files.move(copy, Trash.hiddenBeside(to), StandardCopyOption.ATOMIC_MOVE);
      if (!survey(copy).keySet().equals(before.keySet())) {
        throw changed(from);
      }
      requireUnchanged(before, from, from);
      if (overwrite) {
        Files.move(copy, to, StandardCopyOption.ATOMIC_MOVE);
      } else {
        mount.renameExclusively(copy, to);
      }
    } catch (IOException e) {
      Trash.sweep(copy);
      throw e;
    }

    Path original = Trash.hiddenBeside(from);
    try {
      sync(to);
      Files.move(from, original, StandardCopyOption.ATOMIC_MOVE);
      requireUnchanged(before, original, from);
    } catch (IOException e) {
      // Another rename or a writer came first. The copy goes only if the original is in sight.
      if (Stat.of(original).exists()) {
        bringBack(mount, original, from);
      }
      if (!overwrite) {
        Trash.deleteTree(mount, to);
      }
      throw e;
    }
    Trash.sweep(original);
  }

  private static void bringBack(Mount mount, Path hidden, Path name) throws IOException {
    try {
      mount.renameExclusively(hidden, name);
    } catch (IOException e) {
      Path visible = name.resolveSibling("unmoved-" + UUID.randomUUID());
      mount.renameExclusively(hidden, visible);
      throw new IOException(name + " changed while it was being moved, and is now " + visible, e);
    }
  }

  private static IOException changed(Path name) {
    return new IOException(name + " changed while it was being moved to another tree; try again");
  }

  /** Gives what would tell a change, for each path from the top. */
  private static Map<Path, List<Object>> survey(Path top) throws IOException {
    Map<Path, List<Object>> found = new HashMap<>();
    survey(top, top, found);
    return found;
  }

  private static void survey(Path top, Path file, Map<Path, List<Object>> found)
      throws IOException {
    Stat stat = Stat.of(file);
    if (stat.isFile()) {
      OpenFile.requireNoWriter(file);
    } else if (stat.isDirectory()) {
      for (Path entry : Trash.entries(file)) {
        survey(top, entry, found);
      }
    }
    if (stat.exists()) {
      found.put(
          top.relativize(file), Arrays.asList(stat.ino, stat.mode(), stat.size(), stat.modified()));
    }
  }

  private static void requireUnchanged(Map<Path, List<Object>> before, Path now, Path name)
      throws IOException {
    if (!survey(now).equals(before)) {
      throw changed(name);
    }
  }

  // Java cannot copy ACLs or hard links, nor share slices. The paths go as bytes, for any locale.
  private static void copy(Path from, Path to) throws IOException {
    Process cp =
        new ProcessBuilder("xargs", "-0", "cp", "-aT", "--").redirectErrorStream(true).start();
    try (OutputStream names = cp.getOutputStream()) {
      for (Path file : Arrays.asList(from, to)) {
        String name = file.getParent().toUri().getPath() + Names.of(file);
        names.write((name + '\0').getBytes(StandardCharsets.UTF_8));
      }
    }
    try (BufferedReader output =
        new BufferedReader(new InputStreamReader(cp.getInputStream(), StandardCharsets.UTF_8))) {
      String said = output.lines().collect(Collectors.joining("; "));
      if (cp.waitFor() != 0) {
        throw new IOException("Cannot move " + from + " to another tree: " + said);
      }
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
      throw new IOException("Interrupted while moving " + from, e);
    }
  }

  private static void finish(Stat original, Path copy) throws IOException {
    if (!original.isFile() && !original.isDirectory()) {
      return;
    }
    String copies = Xattrs.ask(original.file, "copies");
    if (!copies.equals(Xattrs.ask(copy, "copies"))) {
      Xattrs.tell(copy, "copies", copies);
    }
    sync(copy);
  }

  private static void sync(Path file) throws IOException {
    Stat stat = Stat.of(file);
    Path opened = stat.isFile() || stat.isDirectory() ? file : file.getParent();
    try (OpenFile channel = new OpenFile(opened, EnumSet.of(StandardOpenOption.READ))) {
      channel.sync();
    }
  }
}
