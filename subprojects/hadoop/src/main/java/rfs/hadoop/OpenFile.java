package rfs.hadoop;

import java.io.Closeable;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.channels.AsynchronousFileChannel;
import java.nio.channels.FileLock;
import java.nio.channels.OverlappingFileLockException;
import java.nio.file.OpenOption;
import java.nio.file.Path;
import java.nio.file.StandardOpenOption;
import java.nio.file.attribute.FileAttribute;
import java.util.Collections;
import java.util.EnumSet;
import java.util.List;
import java.util.Set;
import java.util.concurrent.AbstractExecutorService;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Future;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.TimeUnit;

/**
 * A file descriptor. One thread's interrupt would close a FileChannel for all its users, so this is
 * an asynchronous channel whose work is done on the calling thread.
 */
final class OpenFile implements Closeable {
  private static final ExecutorService CALLING_THREAD = new CallingThread();
  // The mount ties a lock on this byte to its descriptor, so that closing another keeps it.
  private static final long WRITERS_BYTE = 1L << 62;

  private final AsynchronousFileChannel channel;

  OpenFile(Path file, Set<? extends OpenOption> options, FileAttribute<?>... attributes)
      throws IOException {
    channel = AsynchronousFileChannel.open(file, options, CALLING_THREAD, attributes);
  }

  private static int result(Future<Integer> done) throws IOException {
    try {
      return done.get();
    } catch (ExecutionException e) {
      throw new IOException(e.getCause().toString(), e.getCause());
    } catch (InterruptedException e) {
      throw new AssertionError("a finished future does not wait", e);
    }
  }

  /** Returns the bytes read, or -1 at the end. */
  int read(ByteBuffer to, long position) throws IOException {
    return result(channel.read(to, position));
  }

  void write(ByteBuffer from, long position) throws IOException {
    for (long at = position; from.hasRemaining(); ) {
      at += result(channel.write(from, at));
    }
  }

  long size() throws IOException {
    return channel.size();
  }

  void truncate(long size) throws IOException {
    channel.truncate(size);
  }

  /** Shows what was written to every mount. An unlock does that in RFS, with no disk sync. */
  void publish() throws IOException {
    FileLock lock;
    do {
      long farByte = ThreadLocalRandom.current().nextLong(WRITERS_BYTE + 1, Long.MAX_VALUE);
      lock = channel.tryLock(farByte, 1, false);
    } while (lock == null);
    lock.release();
  }

  private void lock(Object name, boolean shared) throws IOException {
    boolean taken;
    try {
      taken = channel.tryLock(WRITERS_BYTE, 1, shared) != null;
    } catch (OverlappingFileLockException e) {
      taken = false;
    }
    if (!taken) {
      throw new IOException("Somebody else is creating or appending to " + name);
    }
  }

  /** Makes this the file's only writer until it is closed, as a lease does in HDFS; or throws. */
  void claim(Object name) throws IOException {
    lock(name, false);
  }

  static void requireNoWriter(Path file) throws IOException {
    try (OpenFile opened = new OpenFile(file, EnumSet.of(StandardOpenOption.READ))) {
      opened.lock(file, true);
    }
  }

  void sync() throws IOException {
    channel.force(true);
  }

  @Override
  public void close() throws IOException {
    channel.close();
  }

  private static final class CallingThread extends AbstractExecutorService {
    @Override
    public void execute(Runnable task) {
      task.run();
    }

    @Override
    public void shutdown() {}

    @Override
    public List<Runnable> shutdownNow() {
      return Collections.emptyList();
    }

    @Override
    public boolean isShutdown() {
      return false;
    }

    @Override
    public boolean isTerminated() {
      return false;
    }

    @Override
    public boolean awaitTermination(long timeout, TimeUnit unit) {
      return false;
    }
  }
}
