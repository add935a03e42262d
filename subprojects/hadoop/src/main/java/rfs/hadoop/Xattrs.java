package rfs.hadoop;

import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.LinkOption;
import java.nio.file.Path;
import java.nio.file.attribute.UserDefinedFileAttributeView;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.EnumSet;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import org.apache.hadoop.fs.XAttrSetFlag;

/** Extended attributes. Java reaches only the "user." namespace. */
final class Xattrs {
  private static final String USER = "user.";
  private static final String VIRTUAL = "rfs.";
  private static final int VALUE_BYTES_MAX = 65536;

  private Xattrs() {}

  private static UserDefinedFileAttributeView view(Path file) {
    return Files.getFileAttributeView(
        file, UserDefinedFileAttributeView.class, LinkOption.NOFOLLOW_LINKS);
  }

  private static byte[] read(Path file, String name, int room) throws IOException {
    ByteBuffer buffer = ByteBuffer.allocate(room);
    return Arrays.copyOf(buffer.array(), view(file).read(name, buffer));
  }

  /** Reads a virtual attribute of a few words. Java and the kernel both clear all the room. */
  static String ask(Path file, String name) throws IOException {
    return new String(read(file, VIRTUAL + name, 64), StandardCharsets.UTF_8);
  }

  static String askAtLength(Path file, String name) throws IOException {
    return new String(read(file, VIRTUAL + name, VALUE_BYTES_MAX), StandardCharsets.UTF_8);
  }

  static void tell(Path file, String name, String value) throws IOException {
    view(file).write(VIRTUAL + name, StandardCharsets.UTF_8.encode(value));
  }

  private static String bare(String name) throws IOException {
    if (!name.regionMatches(true, 0, USER, 0, USER.length())) {
      throw new IOException("Only xattrs named \"user.*\" can be used through Hadoop: " + name);
    }
    return name.substring(USER.length());
  }

  static List<String> list(Path file) throws IOException {
    List<String> names = new ArrayList<>();
    for (String name : view(file).list()) {
      names.add(USER + name);
    }
    return names;
  }

  static Map<String, byte[]> get(Path file, List<String> names) throws IOException {
    Map<String, byte[]> values = new LinkedHashMap<>();
    for (String name : names) {
      values.put(name, read(file, bare(name), VALUE_BYTES_MAX));
    }
    return values;
  }

  static void set(Path file, String name, byte[] value, EnumSet<XAttrSetFlag> flags)
      throws IOException {
    XAttrSetFlag.validate(name, view(file).list().contains(bare(name)), flags);
    view(file).write(bare(name), ByteBuffer.wrap(value == null ? new byte[0] : value));
  }

  static void remove(Path file, String name) throws IOException {
    view(file).delete(bare(name));
  }
}
