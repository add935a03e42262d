package rfs.hadoop;

import java.io.IOException;
import java.net.URI;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.LinkOption;
import java.nio.file.Path;
import java.nio.file.Paths;
import java.nio.file.StandardCopyOption;
import java.nio.file.attribute.BasicFileAttributes;
import java.nio.file.attribute.UserDefinedFileAttributeView;
import org.apache.hadoop.fs.InvalidPathException;
import org.apache.hadoop.security.AccessControlException;

/** The RFS mount: where a Hadoop path lies in it, and what it offers through xattrs. */
final class Mount {
  private static final int XATTR_BYTES_MAX = 65536;
  private static final int LINK_HOPS_MAX = 40;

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
      getXattr(real, "rfs.cluster");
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

  /**
   * Maps an absolute Hadoop path into the mount. Symlinks on the way, and at the end if {@code
   * follow} is set, must stay inside it.
   */
  Path resolve(org.apache.hadoop.fs.Path path, boolean follow) throws IOException {
    Path top = root();
    Path at = top;
    String[] names = path.toUri().getPath().split("/");
    for (int i = 0; i < names.length; i++) {
      if (names[i].equals("..") || names[i].indexOf('\0') >= 0) {
        throw new InvalidPathException(path.toString());
      }
      if (!names[i].isEmpty()) {
        at = at.resolve(toName(names[i]));
        if ((follow || i < names.length - 1) && Files.isSymbolicLink(at)) {
          at = followInside(top, at, path);
        }
      }
    }
    return at;
  }

  private static Path followInside(Path top, Path link, org.apache.hadoop.fs.Path path)
      throws IOException {
    Path at = link;
    for (int hops = 0; hops < LINK_HOPS_MAX && at.startsWith(top); hops++) {
      if (!Files.isSymbolicLink(at)) {
        return at;
      }
      at = realAsFarAsItExists(at.resolveSibling(Files.readSymbolicLink(at)));
    }
    throw new AccessControlException(path + ": a symlink leads out of the mount, or in a circle");
  }

  private static Path realAsFarAsItExists(Path path) throws IOException {
    return Files.exists(path)
        ? path.toRealPath()
        : realAsFarAsItExists(path.getParent()).resolve(path.getFileName()).normalize();
  }

  private static boolean isAscii(String text) {
    return text.chars().allMatch(letter -> letter < 0x80);
  }

  // Names are UTF-8 whatever the JVM's locale. A file URI is the one way to give Java raw bytes.
  private static Path toName(String name) {
    if (isAscii(name)) {
      return Paths.get(name);
    }
    StringBuilder uri = new StringBuilder("file:///");
    for (byte octet : name.getBytes(StandardCharsets.UTF_8)) {
      uri.append(String.format("%%%02X", octet));
    }
    return Paths.get(URI.create(uri.toString())).getFileName();
  }

  static String nameOf(Path file) {
    String name = file.getFileName().toString();
    if (isAscii(name)) {
      return name;
    }
    String[] names = file.toUri().getPath().split("/");
    return names[names.length - 1];
  }

  static UserDefinedFileAttributeView xattrs(Path file) {
    return Files.getFileAttributeView(
        file, UserDefinedFileAttributeView.class, LinkOption.NOFOLLOW_LINKS);
  }

  /** Reads the attribute "user." + name. */
  static byte[] getXattr(Path file, String name) throws IOException {
    ByteBuffer buffer = ByteBuffer.allocate(XATTR_BYTES_MAX);
    byte[] value = new byte[xattrs(file).read(name, buffer)];
    System.arraycopy(buffer.array(), 0, value, 0, value.length);
    return value;
  }

  static String getText(Path file, String name) throws IOException {
    return new String(getXattr(file, name), StandardCharsets.UTF_8);
  }

  static void setXattr(Path file, String name, byte[] value) throws IOException {
    xattrs(file).write(name, ByteBuffer.wrap(value));
  }

  /** A rename(2) with RENAME_NOREPLACE, which Java lacks: the mount adds the flag when asked. */
  void renameExclusively(Path from, Path to) throws IOException {
    Path top = root();
    getXattr(top, "rfs.noreplace");
    try {
      Files.move(from, to, StandardCopyOption.ATOMIC_MOVE);
    } catch (IOException | RuntimeException e) {
      // The kernel may have refused before the mount heard of it, which leaves the request open.
      getXattr(top, "rfs.replace");
      throw e;
    }
  }
}
