package rfs.hadoop;

import java.io.EOFException;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.util.Locale;
import org.apache.hadoop.fs.ByteBufferPositionedReadable;
import org.apache.hadoop.fs.ByteBufferReadable;
import org.apache.hadoop.fs.CanUnbuffer;
import org.apache.hadoop.fs.FSExceptionMessages;
import org.apache.hadoop.fs.FSInputStream;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.StreamCapabilities;

/** Reads a file. Small reads share a buffer; large and positioned ones go straight through. */
final class RfsInputStream extends FSInputStream
    implements ByteBufferReadable, ByteBufferPositionedReadable, CanUnbuffer, StreamCapabilities {
  private static final int BUFFER_BYTES_MAX = 128 * 1024;

  private final OpenFile file;
  private final FileSystem.Statistics statistics;
  private volatile boolean closed;
  private long knownSize;
  private long position;
  private byte[] buffer;
  private long bufferStart;
  private int buffered;

  RfsInputStream(OpenFile file, long size, FileSystem.Statistics statistics) {
    this.file = file;
    this.knownSize = size;
    this.statistics = statistics;
  }

  private void checkOpen() throws IOException {
    if (closed) {
      throw new IOException(FSExceptionMessages.STREAM_IS_CLOSED);
    }
  }

  private int counted(int count) {
    if (count > 0 && statistics != null) {
      statistics.incrementBytesRead(count);
    }
    return count;
  }

  /** Returns the bytes that the buffer holds from the position on. */
  private int ready() {
    boolean inside = position >= bufferStart && position < bufferStart + buffered;
    return inside ? (int) (bufferStart + buffered - position) : 0;
  }

  private boolean fill() throws IOException {
    int wanted = (int) Math.min(BUFFER_BYTES_MAX, Math.max(knownSize, 4096));
    if (buffer == null || buffer.length < wanted) {
      buffer = new byte[wanted];
    }
    buffered = 0;
    bufferStart = position;
    buffered = Math.max(file.read(ByteBuffer.wrap(buffer), position), 0);
    knownSize = Math.max(knownSize, position + buffered);
    return buffered > 0;
  }

  @Override
  public synchronized int read() throws IOException {
    checkOpen();
    if (ready() == 0 && !fill()) {
      return -1;
    }
    counted(1);
    return buffer[(int) (position++ - bufferStart)] & 0xff;
  }

  @Override
  public int read(byte[] to, int offset, int length) throws IOException {
    return read(ByteBuffer.wrap(to, offset, length));
  }

  @Override
  public synchronized int read(ByteBuffer to) throws IOException {
    checkOpen();
    int count;
    if (!to.hasRemaining()) {
      return 0;
    } else if (ready() == 0 && to.remaining() >= BUFFER_BYTES_MAX) {
      count = file.read(to, position);
    } else if (ready() > 0 || fill()) {
      count = Math.min(ready(), to.remaining());
      to.put(buffer, (int) (position - bufferStart), count);
    } else {
      count = -1;
    }
    position += Math.max(count, 0);
    return counted(count);
  }

  @Override
  public int read(long at, byte[] to, int offset, int length) throws IOException {
    validatePositionedReadArgs(at, to, offset, length);
    return read(at, ByteBuffer.wrap(to, offset, length));
  }

  @Override
  public int read(long at, ByteBuffer to) throws IOException {
    checkOpen();
    if (at < 0) {
      throw new EOFException(FSExceptionMessages.NEGATIVE_SEEK);
    }
    return to.hasRemaining() ? counted(file.read(to, at)) : 0;
  }

  @Override
  public void readFully(long at, ByteBuffer to) throws IOException {
    for (long next = at; to.hasRemaining(); ) {
      int count = read(next, to);
      if (count < 0) {
        throw new EOFException(FSExceptionMessages.EOF_IN_READ_FULLY);
      }
      next += count;
    }
  }

  @Override
  public synchronized void seek(long to) throws IOException {
    checkOpen();
    if (to < 0) {
      throw new EOFException(FSExceptionMessages.NEGATIVE_SEEK);
    }
    if (to > knownSize) {
      knownSize = file.size();
    }
    if (to > knownSize) {
      throw new EOFException(FSExceptionMessages.CANNOT_SEEK_PAST_EOF);
    }
    position = to;
  }

  @Override
  public synchronized long skip(long count) throws IOException {
    checkOpen();
    long skipped = Math.max(Math.min(count, file.size() - position), 0);
    position += skipped;
    return skipped;
  }

  @Override
  public synchronized int available() throws IOException {
    checkOpen();
    return (int) Math.min(Math.max(knownSize - position, 0), Integer.MAX_VALUE);
  }

  @Override
  public synchronized long getPos() {
    return position;
  }

  @Override
  public boolean seekToNewSource(long to) {
    return false;
  }

  @Override
  public synchronized void unbuffer() {
    buffer = null;
    buffered = 0;
  }

  @Override
  public boolean hasCapability(String capability) {
    String name = capability.toLowerCase(Locale.ROOT);
    return name.equals(READBYTEBUFFER) || name.equals(PREADBYTEBUFFER) || name.equals(UNBUFFER);
  }

  @Override
  public void close() throws IOException {
    closed = true;
    file.close();
  }
}
