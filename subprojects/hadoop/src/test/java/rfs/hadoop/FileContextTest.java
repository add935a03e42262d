package rfs.hadoop;

import java.io.IOException;
import java.net.URI;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileContext;
import org.apache.hadoop.fs.FileContextCreateMkdirBaseTest;
import org.apache.hadoop.fs.FileContextMainOperationsBaseTest;
import org.apache.hadoop.fs.FileContextPermissionBase;
import org.apache.hadoop.fs.FileContextTestHelper;
import org.apache.hadoop.fs.FileContextURIBase;
import org.apache.hadoop.fs.FileContextUtilBase;
import org.apache.hadoop.fs.Path;
import org.junit.Before;

/** Hadoop's own suites for FileContext. */
public final class FileContextTest {
  private FileContextTest() {}

  private static FileContext context() throws IOException {
    Configuration conf = new Configuration();
    conf.set("fs.AbstractFileSystem.rfs.impl", Rfs.class.getName());
    return FileContext.getFileContext(URI.create("rfs:///"), conf);
  }

  public static class MainOperations extends FileContextMainOperationsBaseTest {
    @Override
    @Before
    public void setUp() throws Exception {
      fc = context();
      fc.mkdir(fc.getWorkingDirectory(), FileContext.DEFAULT_PERM, true);
      super.setUp();
    }

    @Override
    protected FileContextTestHelper createFileContextHelper() {
      return new FileContextTestHelper("/context");
    }

    @Override
    protected Path getDefaultWorkingDirectory() {
      return new Path("rfs:///user/" + System.getProperty("user.name"));
    }

    @Override
    protected boolean listCorruptedBlocksSupported() {
      return false;
    }
  }

  public static class CreateMkdir extends FileContextCreateMkdirBaseTest {
    @Override
    @Before
    public void setUp() throws Exception {
      fc = context();
      super.setUp();
    }
  }

  public static class Permission extends FileContextPermissionBase {
    @Override
    protected FileContext getFileContext() throws IOException {
      return context();
    }
  }

  public static class Uri extends FileContextURIBase {
    @Override
    @Before
    public void setUp() throws Exception {
      fc1 = context();
      fc2 = context();
      super.setUp();
    }
  }

  public static class Util extends FileContextUtilBase {
    @Override
    @Before
    public void setUp() throws Exception {
      fc = context();
      super.setUp();
    }
  }
}
