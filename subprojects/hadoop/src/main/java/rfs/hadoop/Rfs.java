package rfs.hadoop;

import java.io.IOException;
import java.net.URI;
import java.net.URISyntaxException;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.DelegateToFileSystem;
import org.apache.hadoop.fs.Path;

/** RFS for {@code FileContext}, which YARN uses. */
public final class Rfs extends DelegateToFileSystem {
  /** Called by Hadoop. */
  public Rfs(URI uri, Configuration conf) throws IOException, URISyntaxException {
    super(uri, new RfsFileSystem(), conf, RfsFileSystem.SCHEME, false);
  }

  // The inherited one deletes and then renames.
  @Override
  public void renameInternal(Path from, Path to, boolean overwrite) throws IOException {
    checkPath(from);
    checkPath(to);
    ((RfsFileSystem) fsImpl).renameStrictly(from, to, overwrite);
  }
}
