package rfs.hadoop;

import java.io.IOException;
import java.net.URI;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.locks.LockSupport;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;

/** Times namespace calls on any FileSystem: NamespaceBench URI [OFFERED_PER_SECOND...]. */
public final class NamespaceBench {
  private static final int THREADS = 8;
  private static final int FILES_PER_THREAD = 500;
  private static final int LISTINGS_PER_THREAD = 20;
  private static final long LOAD_SECONDS = 2;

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

  /** Returns calls a second. With a gap, each thread starts one that often, until time is up. */
  private double rate(String top, int count, long gapNs, Call call) throws Exception {
    long start = System.nanoTime();
    long end = gapNs > 0 ? start + TimeUnit.SECONDS.toNanos(LOAD_SECONDS) : Long.MAX_VALUE;
    List<Callable<Integer>> tasks = new ArrayList<>();
    for (int thread = 0; thread < THREADS; thread++) {
      Path directory = new Path(top, "t" + thread);
      tasks.add(
          () -> {
            int done = 0;
            for (; done < count && System.nanoTime() < end; done++) {
              LockSupport.parkNanos(start + done * gapNs - System.nanoTime());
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

  private String timeEachCall(String top) throws Exception {
    final int n = FILES_PER_THREAD;
    return String.format(
        "create %.0f%nopen %.0f%nlist %.0f%nrename %.0f%ndelete %.0f%n",
        rate(top, n, 0, (d, i) -> fs.create(new Path(d, "f" + i), false).close()),
        rate(top, n, 0, (d, i) -> fs.open(new Path(d, "f" + i)).close()),
        n * rate(top, LISTINGS_PER_THREAD, 0, (d, i) -> must(fs.listStatus(d).length == n)),
        rate(top, n, 0, (d, i) -> must(fs.rename(new Path(d, "f" + i), new Path(d, "g" + i)))),
        rate(top, n, 0, (d, i) -> must(fs.delete(new Path(d, "g" + i), false))));
  }

  /** Creates and stats in turn, as the RFS paper mixes writes and reads. */
  private void mixedCall(Path directory, int number) throws IOException {
    Path file = new Path(directory, "f" + number / 2);
    if (number % 2 == 0) {
      fs.create(file, false).close();
    } else {
      must(fs.getFileStatus(file).isFile());
    }
  }

  /** Prints a line for each figure. */
  public static void main(String[] arguments) throws Exception {
    NamespaceBench bench =
        new NamespaceBench(FileSystem.get(URI.create(arguments[0]), new Configuration()));
    try {
      bench.timeEachCall("/bench/warm-up");
      System.out.print(bench.timeEachCall("/bench/timed"));
      for (int i = 1; i < arguments.length; i++) {
        long gapNs = TimeUnit.SECONDS.toNanos(THREADS) / Long.parseLong(arguments[i]);
        double done = bench.rate("/bench/load" + i, Integer.MAX_VALUE, gapNs, bench::mixedCall);
        System.out.printf("offered-%s %.0f%n", arguments[i], done);
      }
    } finally {
      bench.threads.shutdown();
    }
  }
}
