package rfs.hadoop;

import java.io.IOException;
import java.net.URI;
import java.net.URISyntaxException;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.DelegateToFileSystem;
import org.apache.hadoop.fs.LocatedFileStatus;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.RemoteIterator;

/** RFS for {@code FileContext}, which YARN uses. */
public final class Rfs extends DelegateToFileSystem {
  /** Called by Hadoop. */
  public Rfs(URI uri, Configuration conf) throws IOException, URISyntaxException {
    super(uri, new RfsFileSystem(), conf, RfsFileSystem.SCHEME, false);
  }

  // The inherited one asks for each file's blocks.
  @Override
  public RemoteIterator<LocatedFileStatus> listLocatedStatus(Path path) throws IOException {
    checkPath(path);
    return fsImpl.listLocatedStatus(path);
  }

  // The inherited one deletes and then renames.
  @Override
  public void renameInternal(Path from, Path to, boolean overwrite) throws IOException {
    checkPath(from);
    checkPath(to);
    ((RfsFileSystem) fsImpl).renameStrictly(from, to, overwrite);
  }
}
