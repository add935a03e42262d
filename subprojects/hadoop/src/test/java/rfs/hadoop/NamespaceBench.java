package rfs.hadoop;

import java.io.IOException;
import java.util.ArrayList;
import java.util.List;
import java.util.Locale;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.locks.LockSupport;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;

/**
 * Times namespace calls on the default FileSystem, and prints a line for each figure.
 *
 * <p>Usage: NamespaceBench FILES_PER_THREAD ROUNDS LOAD_MS [OFFERED_PER_SECOND...]
 */
public final class NamespaceBench {
  private static final int THREADS = 8;
  private static final int LISTINGS_PER_THREAD = 20;

  private final FileSystem fs;
  private final ExecutorService threads = Executors.newFixedThreadPool(THREADS);

  private interface Call {
    void make(Path directory, int number) throws IOException;
  }

  private NamespaceBench(FileSystem fs) {
    this.fs = fs;
  }

  private static void must(boolean ok) {
    if (!ok) {
      throw new IllegalStateException("a call gave the wrong result");
    }
  }

  private static void report(String name, double perSecond) {
    System.out.printf(Locale.ROOT, "%s %.1f%n", name, perSecond);
  }

  /**
   * Returns calls a second. Each thread has a directory, and makes {@code count} calls there unless
   * the time runs out. Between them, the threads start a call every {@code gapNs} if they can.
   */
  private double rate(String top, int count, long gapNs, long limitNs, Call call) throws Exception {
    for (int thread = 0; thread < THREADS; thread++) {
      must(fs.mkdirs(new Path(top, "t" + thread)));
    }
    long start = System.nanoTime();
    List<Callable<Integer>> tasks = new ArrayList<>();
    for (int thread = 0; thread < THREADS; thread++) {
      Path directory = new Path(top, "t" + thread);
      long first = start + thread * gapNs;
      tasks.add(
          () -> {
            int done = 0;
            for (; done < count && System.nanoTime() - start < limitNs; done++) {
              LockSupport.parkNanos(first + done * gapNs * THREADS - System.nanoTime());
              call.make(directory, done);
            }
            return done;
          });
    }
    long total = 0;
    for (Future<Integer> done : threads.invokeAll(tasks)) {
      total += done.get();
    }
    return total * 1e9 / (System.nanoTime() - start);
  }

  private double rate(String top, int count, Call call) throws Exception {
    return rate(top, count, 0, Long.MAX_VALUE, call);
  }

  private static Path made(Path directory, int number) {
    return new Path(directory, "made-" + number);
  }

  private static Path moved(Path directory, int number) {
    return new Path(directory, "moved-" + number);
  }

  private void timeEachCall(String top, int files) throws Exception {
    Call list = (d, i) -> must(fs.listStatus(d).length == files);
    report("create", rate(top, files, (d, i) -> fs.create(made(d, i), false).close()));
    report("open", rate(top, files, (d, i) -> fs.open(made(d, i)).close()));
    report("list", files * rate(top, LISTINGS_PER_THREAD, list));
    report("rename", rate(top, files, (d, i) -> must(fs.rename(made(d, i), moved(d, i)))));
    report("delete", rate(top, files, (d, i) -> must(fs.delete(moved(d, i), false))));
  }

  /** Creates and stats in turn, as the RFS paper mixes writes and reads. */
  private void mixedCall(Path directory, int number) throws IOException {
    Path file = made(directory, number / 2);
    if (number % 2 == 0) {
      fs.create(file, false).close();
    } else {
      must(fs.getFileStatus(file).isFile());
    }
  }

  private void timeLoad(String top, long offered, long limitNs) throws Exception {
    long gapNs = TimeUnit.SECONDS.toNanos(1) / offered;
    report("offered-" + offered, rate(top, Integer.MAX_VALUE, gapNs, limitNs, this::mixedCall));
  }

  /** See the class. */
  public static void main(String[] arguments) throws Exception {
    NamespaceBench bench = new NamespaceBench(FileSystem.get(new Configuration()));
    String top = "/bench-" + System.currentTimeMillis();
    try {
      for (int round = 0; round < Integer.parseInt(arguments[1]); round++) {
        bench.timeEachCall(top + "/round-" + round, Integer.parseInt(arguments[0]));
      }
      long limitNs = TimeUnit.MILLISECONDS.toNanos(Long.parseLong(arguments[2]));
      for (int i = 3; i < arguments.length; i++) {
        bench.timeLoad(top + "/load-" + i, Long.parseLong(arguments[i]), limitNs);
      }
    } finally {
      bench.threads.shutdown();
    }
  }
}
