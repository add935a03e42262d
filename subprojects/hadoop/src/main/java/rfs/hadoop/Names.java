package rfs.hadoop;

import java.net.URI;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.nio.file.Paths;

/** Spells names in UTF-8, whatever the JVM's locale. A file URI is the one way to raw bytes. */
final class Names {
  private static final int BYTES_MAX = 255;

  private Names() {}

  private static boolean isAscii(String text) {
    for (int i = 0; i < text.length(); i++) {
      if (text.charAt(i) >= 0x80) {
        return false;
      }
    }
    return true;
  }

  /** Says no for a NUL, and for half of a surrogate pair, which would be stored as "?". */
  static boolean canSpell(String name) {
    return name.indexOf('\0') < 0
        && (isAscii(name) || StandardCharsets.UTF_8.newEncoder().canEncode(name));
  }

  static Path toPath(String name) {
    if (isAscii(name)) {
      return Paths.get(name);
    }
    StringBuilder escaped = new StringBuilder();
    for (byte octet : name.getBytes(StandardCharsets.UTF_8)) {
      escaped.append(String.format("%%%02X", octet));
    }
    return fromEscaped(escaped.toString());
  }

  /** For a name whose bytes are percent-encoded. */
  static Path fromEscaped(String name) {
    return name.indexOf('%') < 0
        ? Paths.get(name)
        : Paths.get(URI.create("file:///" + name)).getFileName();
  }

  /** Gives the last name of a path. */
  static String of(Path file) {
    String name = file.getFileName().toString();
    if (isAscii(name)) {
      return name;
    }
    String[] names = file.toUri().getPath().split("/");
    return names[names.length - 1];
  }

  static boolean isTooLong(Path file) {
    return file.getFileName() != null
        && of(file).getBytes(StandardCharsets.UTF_8).length > BYTES_MAX;
  }
}
