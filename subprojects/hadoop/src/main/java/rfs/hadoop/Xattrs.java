package rfs.hadoop;

import java.io.IOException;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.EnumSet;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import org.apache.hadoop.fs.XAttrSetFlag;

/** Extended attributes. Java reaches only the "user." namespace. */
final class Xattrs {
  private static final String USER = "user.";

  private Xattrs() {}

  private static String bare(String name) throws IOException {
    if (!name.regionMatches(true, 0, USER, 0, USER.length())) {
      throw new IOException("Only xattrs named \"user.*\" can be used through Hadoop: " + name);
    }
    return name.substring(USER.length());
  }

  static List<String> list(Path file) throws IOException {
    List<String> names = new ArrayList<>();
    for (String name : Mount.xattrs(file).list()) {
      names.add(USER + name);
    }
    return names;
  }

  static Map<String, byte[]> get(Path file, List<String> names) throws IOException {
    Map<String, byte[]> values = new LinkedHashMap<>();
    for (String name : names) {
      values.put(name, Mount.getXattr(file, bare(name)));
    }
    return values;
  }

  static void set(Path file, String name, byte[] value, EnumSet<XAttrSetFlag> flags)
      throws IOException {
    XAttrSetFlag.validate(name, Mount.xattrs(file).list().contains(bare(name)), flags);
    Mount.setXattr(file, bare(name), value == null ? new byte[0] : value);
  }

  static void remove(Path file, String name) throws IOException {
    Mount.xattrs(file).delete(bare(name));
  }
}
