package rfs.hadoop;

import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Paths;

/** What Linux says of this process, and Java does not. */
final class Self {
  private static final int CAP_FOWNER = 3;

  /** Java cannot change it. If Linux does not tell, any bit may be masked. */
  static final int UMASK = Integer.parseInt(lastWordOf("Umask:", "777"), 8);

  private static final int USER = (int) Long.parseLong(lastWordOf("Uid:", "-1"));
  private static final boolean ACTS_FOR_ANY_OWNER =
      (Long.parseUnsignedLong(lastWordOf("CapEff:", "0"), 16) >> CAP_FOWNER & 1) != 0;

  private Self() {}

  private static String lastWordOf(String label, String otherwise) {
    try {
      for (String line :
          Files.readAllLines(Paths.get("/proc/self/status"), StandardCharsets.ISO_8859_1)) {
        if (line.startsWith(label)) {
          return line.substring(line.lastIndexOf('\t') + 1);
        }
      }
    } catch (IOException e) {
      RfsFileSystem.LOGGER.debug("This process's {} is unknown", label, e);
    }
    return otherwise;
  }

  static boolean actsAsOwnerOf(Stat stat) {
    return ACTS_FOR_ANY_OWNER || Integer.valueOf(stat.uid).equals(USER);
  }
}
