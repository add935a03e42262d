package rfs.hadoop;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.Paths;
import java.nio.file.StandardCopyOption;
import java.nio.file.attribute.BasicFileAttributes;
import java.util.ArrayDeque;
import java.util.Deque;
import org.apache.hadoop.fs.InvalidPathException;
import org.apache.hadoop.security.AccessControlException;

/** The RFS mount, and where a Hadoop path lies in it. */
final class Mount {
  private static final int LINK_HOPS_MAX = 40;
  private static final Path HERE = Paths.get(".");
  private static final Path UP = Paths.get("..");

  private final Path configured;
  private volatile Path root;
  private volatile Object rootKey;

  Mount(String mountPoint) {
    configured = Paths.get(mountPoint).toAbsolutePath();
  }

  /** Returns the mount's root, having checked that RFS is still mounted there. */
  Path root() throws IOException {
    try {
      Path known = root;
      if (known != null && keyOf(known).equals(rootKey)) {
        return known;
      }
      Path real = configured.toRealPath();
      Object key = keyOf(real);
      if (!Files.isDirectory(real)) {
        throw new IOException("not a directory");
      }
      Xattrs.ask(real, "cluster");
      rootKey = key;
      root = real;
      return real;
    } catch (IOException e) {
      // Never a FileNotFoundException, which callers take for "no such file".
      throw new IOException(
          "RFS is not mounted at " + configured + " (" + RfsFileSystem.MOUNT_KEY + "): " + e, e);
    }
  }

  private static Object keyOf(Path path) throws IOException {
    return Files.readAttributes(path, BasicFileAttributes.class).fileKey();
  }

  /** For a path that {@link #place} or {@link #find} gave. */
  boolean isRoot(Path file) {
    return file.equals(root);
  }

  /** Maps an absolute Hadoop path into the mount, without looking at its last name. */
  Path place(org.apache.hadoop.fs.Path path) throws IOException {
    return walk(path, false).file;
  }

  /** Tells what is at an absolute Hadoop path, which is never a symlink. */
  Stat find(org.apache.hadoop.fs.Path path) throws IOException {
    return walk(path, true);
  }

  private static Deque<Path> namesOf(org.apache.hadoop.fs.Path path) {
    Deque<Path> names = new ArrayDeque<>();
    for (String name : path.toUri().getPath().split("/")) {
      if (name.equals("..") || !Names.canSpell(name) || Trash.isHidden(name)) {
        throw new InvalidPathException(path.toString());
      }
      if (!name.isEmpty()) {
        names.add(Names.toPath(name));
      }
    }
    return names;
  }

  // Follows symlinks name by name, so that the kernel finds none left that could lead outside.
  private Stat walk(org.apache.hadoop.fs.Path path, boolean toTheEnd) throws IOException {
    Deque<Path> ahead = namesOf(path);
    Path top = root();
    Path at = top;
    Stat seen = null; // of `at`, if we have looked
    try {
      for (int hops = 0; !ahead.isEmpty(); ) {
        Path name = ahead.pop();
        if (name.equals(UP)) {
          refuseIf(at.equals(top), path);
          at = at.getParent();
          seen = null;
        } else if (!name.equals(HERE)) {
          at = at.resolve(name);
          boolean look = (toTheEnd || !ahead.isEmpty()) && (seen == null || seen.isDirectory());
          seen = look ? Stat.of(at) : Stat.missing(at);
          if (seen.isLink()) {
            refuseIf(++hops > LINK_HOPS_MAX, path);
            at = followLink(top, at, ahead, path);
            seen = null;
          }
        }
      }
      return seen == null ? Stat.of(at) : seen;
    } catch (IOException e) {
      root();
      throw Errors.using(e, at, path);
    }
  }

  /** Puts the names of the link's target ahead, and returns the directory that they start from. */
  private Path followLink(Path top, Path link, Deque<Path> ahead, Object path) throws IOException {
    Path target = Files.readSymbolicLink(link);
    int first = 0;
    if (target.isAbsolute()) {
      Path prefix = target.startsWith(top) ? top : configured;
      refuseIf(!target.startsWith(prefix), path);
      first = prefix.getNameCount();
    }
    for (int i = target.getNameCount() - 1; i >= first; i--) {
      ahead.push(withoutSlashes(target.getName(i)));
    }
    return target.isAbsolute() ? top : link.getParent();
  }

  // Java keeps the slashes of a target such as "../" or "a//b", and lstat("a/") would follow "a".
  private static Path withoutSlashes(Path name) {
    if (name.toString().indexOf('/') < 0) {
      return name;
    }
    String text = Names.of(name).replace("/", "");
    return Names.toPath(text);
  }

  private static void refuseIf(boolean astray, Object path) throws AccessControlException {
    if (astray) {
      throw new AccessControlException(path + ": a symlink leads out of the mount, or in a circle");
    }
  }

  /** A rename(2) with RENAME_NOREPLACE, which Java lacks: the mount adds the flag when asked. */
  void renameExclusively(Path from, Path to) throws IOException {
    Path top = root;
    Xattrs.ask(top, "noreplace");
    try {
      Files.move(from, to, StandardCopyOption.ATOMIC_MOVE);
    } catch (IOException | RuntimeException e) {
      // The kernel may have refused before the mount heard of it, which leaves the request open.
      Xattrs.ask(top, "replace");
      throw e;
    }
  }
}
