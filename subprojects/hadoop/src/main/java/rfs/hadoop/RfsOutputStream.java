package rfs.hadoop;

import java.io.IOException;
import java.io.OutputStream;
import java.nio.ByteBuffer;
import java.util.Arrays;
import java.util.Locale;
import org.apache.hadoop.fs.FSExceptionMessages;
import org.apache.hadoop.fs.StreamCapabilities;
import org.apache.hadoop.fs.Syncable;

/** Writes a file from some position on. As in HDFS, close makes it visible but does not sync. */
final class RfsOutputStream extends OutputStream implements Syncable, StreamCapabilities {
  private static final int BUFFER_BYTES_MAX = 1024 * 1024;

  private final OpenFile file;
  private final boolean syncOnClose;
  private long position;
  private byte[] buffer = new byte[4096];
  private int buffered;
  private boolean closed;

  RfsOutputStream(OpenFile file, long position, boolean syncOnClose) {
    this.file = file;
    this.syncOnClose = syncOnClose;
    this.position = position;
  }

  private void checkOpen() throws IOException {
    if (closed) {
      throw new IOException(FSExceptionMessages.STREAM_IS_CLOSED);
    }
  }

  private void drain() throws IOException {
    file.write(ByteBuffer.wrap(buffer, 0, buffered), position);
    position += buffered;
    buffered = 0;
  }

  private void makeRoom() throws IOException {
    if (buffered == BUFFER_BYTES_MAX) {
      drain();
    } else if (buffered == buffer.length) {
      buffer = Arrays.copyOf(buffer, 4 * buffer.length);
    }
  }

  @Override
  public synchronized void write(int octet) throws IOException {
    checkOpen();
    makeRoom();
    buffer[buffered++] = (byte) octet;
  }

  @Override
  public synchronized void write(byte[] from, int offset, int length) throws IOException {
    checkOpen();
    for (ByteBuffer left = ByteBuffer.wrap(from, offset, length); left.hasRemaining(); ) {
      makeRoom();
      int count = Math.min(left.remaining(), buffer.length - buffered);
      left.get(buffer, buffered, count);
      buffered += count;
    }
  }

  @Override
  public synchronized void hflush() throws IOException {
    checkOpen();
    drain();
    file.publish();
  }

  @Override
  public synchronized void hsync() throws IOException {
    checkOpen();
    drain();
    file.sync();
  }

  @Override
  @SuppressWarnings("deprecation")
  public boolean hasCapability(String capability) {
    String name = capability.toLowerCase(Locale.ROOT);
    return name.equals(HFLUSH) || name.equals(HSYNC);
  }

  @Override
  public synchronized void close() throws IOException {
    if (!closed) {
      closed = true;
      try {
        drain();
        if (syncOnClose) {
          file.sync();
        }
      } finally {
        file.close();
      }
    }
  }
}
