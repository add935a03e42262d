package rfs.hadoop;

import java.io.IOException;
import java.nio.file.FileSystemException;
import java.nio.file.Path;
import java.nio.file.attribute.FileTime;
import java.time.Instant;
import java.util.ArrayList;
import java.util.Comparator;
import java.util.List;

/** A directory's entries with their attributes, which the mount gives many at a time. */
final class Listing {
  private static final String MORE = "more ";

  /** One name of the directory. */
  static final class Entry {
    final String name;
    final Stat stat;
    final short copies; // 0 if not known
    final String ranges; // as for Copies.blocks(), or null if not known

    Entry(Stat stat, short copies, String ranges) {
      this.name = Names.of(stat.file);
      this.stat = stat;
      this.copies = copies;
      this.ranges = ranges;
    }
  }

  private final String page;
  private int at;

  private Listing(String page) {
    this.page = page;
  }

  /** Gives them by name, without what is being deleted. */
  static List<Entry> of(Path directory, boolean withRanges) throws IOException {
    List<Entry> entries = new ArrayList<>();
    try {
      for (String cookie = "0"; cookie != null; ) {
        String page = Xattrs.askAtLength(directory, (withRanges ? "located." : "list.") + cookie);
        cookie = new Listing(page).read(directory, entries);
      }
    } catch (FileSystemException e) {
      // In a snapshot, or for a process whose rights the mount cannot tell. The kernel decides.
      entries.clear();
      for (Path file : Trash.entries(directory)) {
        entries.add(new Entry(Stat.of(file), (short) 0, null));
      }
    }
    entries.removeIf(entry -> !Trash.isShown(entry.name, entry.stat.file));
    entries.sort(Comparator.comparing(entry -> entry.name));
    return entries;
  }

  /** Returns the cookie of the next page, or null. */
  private String read(Path directory, List<Entry> entries) {
    while (at < page.length()) {
      if (page.startsWith(MORE, at)) {
        at += MORE.length();
        return until("\n");
      }
      entries.add(entry(directory));
    }
    return null;
  }

  private Entry entry(Path directory) {
    long ino = Long.parseUnsignedLong(until(" "));
    int mode = Integer.parseInt(until(" "), 8);
    int uid = (int) number();
    int gid = (int) number();
    long size = number();
    FileTime modified = time();
    FileTime accessed = time();
    short copies = (short) number();
    boolean hasRanges = until(" ").equals("+");
    Path file = directory.resolve(Names.fromEscaped(until("\n")));
    String ranges = hasRanges ? until(page.charAt(at) == '\n' ? "\n" : "\n\n") : null;
    return new Entry(new Stat(file, ino, mode, uid, gid, size, modified, accessed), copies, ranges);
  }

  private String until(String end) {
    int start = at;
    int stop = page.indexOf(end, start);
    at = stop + end.length();
    return page.substring(start, stop);
  }

  private long number() {
    return Long.parseLong(until(" "));
  }

  private FileTime time() {
    long seconds = number();
    long nanos = number();
    long possible =
        Math.max(Instant.MIN.getEpochSecond(), Math.min(seconds, Instant.MAX.getEpochSecond()));
    return FileTime.from(Instant.ofEpochSecond(possible, nanos));
  }
}
