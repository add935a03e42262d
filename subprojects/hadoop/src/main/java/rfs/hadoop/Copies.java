package rfs.hadoop;

import java.io.IOException;
import java.net.URLDecoder;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import org.apache.hadoop.fs.BlockLocation;

/** How many copies a file has, and where they are. */
final class Copies {
  private static final int COPIES_MAX = 8;

  private Copies() {}

  /** Of a file; or of a directory, for what is made in it. */
  static short of(Path file) throws IOException {
    return Short.parseShort(Xattrs.ask(file, "copies").trim().split(" ")[0]);
  }

  /** Jobs ask for ten copies of their files, which would leave a small cluster short for ever. */
  static void set(Path file, short wanted) throws IOException {
    int servers = Integer.parseInt(Xattrs.ask(file, "chunkservers").trim());
    int copies = Math.min(wanted, Math.min(Math.max(servers, of(file)), COPIES_MAX));
    Xattrs.tell(file, "copies", Integer.toString(copies));
  }

  /** Every block that the range touches, each with the servers that hold the most of it. */
  static BlockLocation[] locate(Path file, long size, long start, long length) throws IOException {
    final long block = RfsFileSystem.BLOCK_BYTES;
    long end = start + Math.min(Math.max(length, 1), size - start);
    List<BlockLocation> blocks = new ArrayList<>();
    for (long at = start - start % block; at < end; at += block) {
      long bytes = Math.min(block, size - at);
      blocks.add(describeBlock(rangesOf(file, at, bytes), at, bytes));
    }
    return blocks.toArray(new BlockLocation[0]);
  }

  /** The same for a whole file, from all its lines of {@code user.rfs.locations}. */
  static BlockLocation[] blocks(String ranges, long size) throws IOException {
    final long block = RfsFileSystem.BLOCK_BYTES;
    List<String> lines = Arrays.asList(ranges.split("\n"));
    List<BlockLocation> blocks = new ArrayList<>();
    for (long at = 0; at < size; at += block) {
      blocks.add(describeBlock(lines, at, Math.min(block, size - at)));
    }
    return blocks.toArray(new BlockLocation[0]);
  }

  private static List<String> rangesOf(Path file, long start, long length) throws IOException {
    List<String> lines = new ArrayList<>();
    for (long next = start; next >= 0; ) {
      String text = Xattrs.askAtLength(file, "locations." + next + "." + (start + length - next));
      next = -1;
      for (String line : text.split("\n")) {
        if (line.startsWith("more ")) {
          next = Long.parseLong(line.split(" ")[1]);
        } else {
          lines.add(line);
        }
      }
    }
    return lines;
  }

  private static BlockLocation describeBlock(List<String> lines, long start, long length)
      throws IOException {
    Map<String, Long> bytesHeld = new LinkedHashMap<>(); // the mount names the nearest first
    int copies = 0;
    for (String line : lines) {
      String[] words = line.split(" ");
      for (int i = 2; i < words.length; i++) {
        long from = Long.parseLong(words[0]);
        long to = Math.min(from + Long.parseLong(words[1]), start + length);
        if (to > Math.max(from, start)) {
          bytesHeld.merge(words[i], to - Math.max(from, start), Long::sum);
          copies = Math.max(copies, i - 1);
        }
      }
    }

    String[] servers = bytesHeld.keySet().toArray(new String[0]);
    Arrays.sort(servers, (a, b) -> Long.compare(bytesHeld.get(b), bytesHeld.get(a)));
    String[] addresses = new String[copies];
    String[] hosts = new String[copies];
    String[] topology = new String[copies];
    for (int i = 0; i < copies; i++) {
      String[] fields = servers[i].split(",", -1);
      addresses[i] = decode(fields[1]);
      hosts[i] = decode(fields[2]);
      String rack = fields[3].isEmpty() ? "default-rack" : decode(fields[3]);
      topology[i] = (rack.startsWith("/") ? "" : "/") + rack + "/" + hosts[i];
    }
    return new BlockLocation(addresses, hosts, topology, start, length);
  }

  private static String decode(String field) throws IOException {
    return URLDecoder.decode(field.replace("+", "%2B"), "UTF-8");
  }
}
