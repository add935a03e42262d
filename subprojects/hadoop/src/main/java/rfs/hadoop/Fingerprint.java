package rfs.hadoop;

import java.io.DataInput;
import java.io.DataOutput;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.file.Path;
import org.apache.hadoop.fs.FileChecksum;

/** What {@code rfs sum} prints: the CRC-64/XZ of a file's bytes. */
public final class Fingerprint extends FileChecksum {
  private long crc;

  /** For {@link #readFields}. */
  public Fingerprint() {}

  /** Of the first bytes of a file, or of all if it has fewer. */
  static Fingerprint of(Path file, long length) throws IOException {
    Fingerprint fingerprint = new Fingerprint();
    fingerprint.crc = Long.parseUnsignedLong(Xattrs.ask(file, "sum." + length), 16);
    return fingerprint;
  }

  @Override
  public String getAlgorithmName() {
    return "RFS-CRC64";
  }

  @Override
  public int getLength() {
    return Long.BYTES;
  }

  @Override
  public byte[] getBytes() {
    return ByteBuffer.allocate(Long.BYTES).putLong(crc).array();
  }

  @Override
  public void write(DataOutput out) throws IOException {
    out.writeLong(crc);
  }

  @Override
  public void readFields(DataInput in) throws IOException {
    crc = in.readLong();
  }

  @Override
  public String toString() {
    return String.format("%s:%016x", getAlgorithmName(), crc);
  }
}
