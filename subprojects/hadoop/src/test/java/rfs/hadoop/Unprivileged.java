package rfs.hadoop;

import static org.assertj.core.api.Assertions.assertThat;
import static org.assertj.core.api.Assertions.assertThatThrownBy;

import java.io.IOException;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.permission.FsPermission;
import org.apache.hadoop.security.AccessControlException;
import org.assertj.core.api.ThrowableAssert.ThrowingCallable;

/** Run by tests/system/library/test_hadoop.py without root's powers, among another user's files. */
public final class Unprivileged {
  private Unprivileged() {}

  private static void denied(ThrowingCallable call) {
    assertThatThrownBy(call).isInstanceOf(AccessControlException.class);
  }

  /** Throws if a call goes otherwise than on HDFS. */
  public static void main(String[] arguments) throws IOException {
    FileSystem fs = FileSystem.get(new Configuration());
    Path theirs = new Path("/theirs/file");
    Path mine = new Path("/mine");
    FsPermission readOnly = new FsPermission((short) 0444);

    fs.create(mine, readOnly, false, 4096, (short) 2, 0, null).close();
    assertThat(fs.getFileStatus(mine).getPermission()).isEqualTo(readOnly);
    assertThat(fs.getFileStatus(mine).getReplication()).isEqualTo((short) 2);
    denied(() -> fs.create(mine, true));
    denied(() -> fs.setOwner(mine, "nobody", null));
    denied(() -> fs.rename(mine, theirs.getParent()));

    denied(() -> fs.create(new Path("/theirs/new")));
    denied(() -> fs.mkdirs(new Path("/theirs/new/below")));
    denied(() -> fs.append(theirs));
    denied(() -> fs.truncate(theirs, 0));
    denied(() -> fs.rename(theirs, new Path("/taken")));
    denied(() -> fs.delete(theirs, false));
    denied(() -> fs.delete(theirs.getParent(), true));
    denied(() -> fs.setPermission(theirs, readOnly));
    denied(() -> fs.setTimes(theirs, 1, 1));
    denied(() -> fs.setReplication(theirs, (short) 1));
    denied(() -> fs.setXAttr(theirs, "user.note", new byte[1]));
    assertThat(fs.exists(theirs)).isTrue();

    Path mixed = new Path("/mixed");
    denied(() -> fs.delete(mixed, true));
    denied(() -> fs.concat(new Path("/sticky/mine"), new Path[] {new Path("/sticky/file")}));
    assertThat(fs.getFileStatus(new Path("/sticky/mine")).getLen()).isEqualTo(4);

    denied(() -> fs.listStatus(new Path("/secret")));
    denied(() -> fs.exists(new Path("/secret/file")));
    denied(() -> fs.open(new Path("/secret/file")));
  }
}
