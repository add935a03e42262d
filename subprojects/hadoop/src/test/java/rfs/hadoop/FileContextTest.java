package rfs.hadoop;

import java.io.File;
import java.io.IOException;
import java.io.OutputStream;
import java.net.URI;
import java.util.EnumSet;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.CreateFlag;
import org.apache.hadoop.fs.FileContext;
import org.apache.hadoop.fs.FileContextCreateMkdirBaseTest;
import org.apache.hadoop.fs.FileContextMainOperationsBaseTest;
import org.apache.hadoop.fs.FileContextPermissionBase;
import org.apache.hadoop.fs.FileContextTestHelper;
import org.apache.hadoop.fs.FileContextURIBase;
import org.apache.hadoop.fs.FileContextUtilBase;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.test.GenericTestUtils;
import org.junit.Before;
import org.junit.BeforeClass;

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

    /** The suite expects some space to be in use, and its own small files take none. */
    @BeforeClass
    public static void useSomeSpace() throws Exception {
      FileContext fc = context();
      try (OutputStream out = fc.create(new Path("/ballast"), EnumSet.of(CreateFlag.CREATE))) {
        out.write(new byte[1 << 20]);
      }
      File mount = new File(System.getProperty("rfs.test.mount"));
      GenericTestUtils.waitFor(() -> mount.getFreeSpace() < mount.getTotalSpace(), 100, 60_000);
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
