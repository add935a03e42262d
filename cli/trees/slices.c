/* rfs yank, paste, append, punch, concat and copy: change files without moving their bytes. */
#include <fcntl.h>
#include <sys/stat.h>

#include "base/config/conf.h"
#include "cli/trees/ask.h"
#include "format/limits.h"

#define AT_END UINT64_MAX

struct transfer {
    char **sources;
    int count;
    uint64_t from, size; /* within each source */
    const char *target;
    int flags; /* beside O_WRONLY */
    uint64_t offset;
};

/* Returns a descriptor or a negative errno. */
static int open_file(const char *path, int flags, mode_t mode, struct stat *inode)
{
    int fd = open(path, flags | O_NONBLOCK | O_NOCTTY | O_CLOEXEC, mode);
    if (fd < 0)
        return -errno;
    int error = fstat(fd, inode) != 0     ? -errno
                : S_ISREG(inode->st_mode) ? 0
                : S_ISDIR(inode->st_mode) ? -EISDIR
                                          : -ENXIO;
    if (error)
        close(fd);
    return error ? error : fd;
}

/* Opens the target at the first, which gets that one's permissions if it is new. */
static int add_source(const struct transfer *transfer, const char *path, int *target)
{
    struct stat source = {0}, inode;
    struct control_range range = {.offset = transfer->from, .size = transfer->size};
    g_auto(descriptor) fd = open_file(path, O_RDONLY, 0, &source);
    int status = ask_outcome("read", path, fd < 0 ? fd : control_ticket(fd, &range));
    if (status == EXIT_SUCCESS && transfer->from && transfer->from >= (uint64_t)source.st_size)
        status = cli_fail("the offset %" PRIu64 " is past the end of the file, which has %" PRIu64
                          " bytes; give a smaller one",
                          transfer->from, (uint64_t)source.st_size);
    if (status == EXIT_SUCCESS && *target < 0) {
        *target = open_file(transfer->target, O_WRONLY | transfer->flags,
                            source.st_mode & ACCESSPERMS, &inode);
        status = ask_outcome("write", transfer->target, MIN(*target, 0));
    }
    int64_t done = status == EXIT_SUCCESS ? control_share(*target, transfer->offset, &range, 1) : 0;
    if (done > 0 && transfer->size < FILE_BYTES_MAX && (uint64_t)done < transfer->size)
        (void)fprintf(stderr, "rfs: the file ends within the range, after %" PRId64 " bytes\n",
                      done);
    if (done == -EXDEV || done == -EINVAL)
        return cli_fail(done == -EXDEV ? "the files must be on the same mount"
                                       : "a range cannot be pasted over itself");
    return done < 0 ? ask_outcome("write", transfer->target, (int)done) : status;
}

static int carry_out(struct transfer transfer)
{
    int target = -1, status = EXIT_SUCCESS;
    for (int i = 0; i < transfer.count && status == EXIT_SUCCESS; i++)
        status = add_source(&transfer, transfer.sources[i], &target);
    if (target >= 0 && close(target) != 0 && status == EXIT_SUCCESS)
        status = ask_outcome("write", transfer.target, -errno);
    if (target >= 0 && status != EXIT_SUCCESS && (transfer.flags & O_EXCL))
        unlink(transfer.target);
    return status;
}

static bool parse_bytes(const char *text, uint64_t *out)
{
    return conf_parse_size(text, out) == 0 && *out <= FILE_BYTES_MAX;
}

#define SIZES_HINT "; offsets and sizes are bytes, such as 4096 or 1MiB"

static int run_yank(const struct command *command, int argc, char **argv)
{
    cli_parse(command, NULL, &argc, &argv);
    struct transfer transfer = {argv + 1, 1, .flags = O_CREAT | O_EXCL};
    if (argc != 5 || !parse_bytes(argv[2], &transfer.from) || !parse_bytes(argv[3], &transfer.size))
        return cli_misuse(command, "give a file, an offset, a size and a new file" SIZES_HINT);
    transfer.target = argv[4];
    return carry_out(transfer);
}

static int run_paste(const struct command *command, int argc, char **argv)
{
    cli_parse(command, NULL, &argc, &argv);
    struct transfer transfer = {argv + 1, 1, .size = FILE_BYTES_MAX, .flags = O_CREAT};
    if (argc != 4 || !parse_bytes(argv[3], &transfer.offset))
        return cli_misuse(command, "give two files and an offset" SIZES_HINT);
    transfer.target = argv[2];
    return carry_out(transfer);
}

static int run_whole(const struct command *command, int argc, char **argv)
{
    bool just_one = g_str_equal(command->name, "copy");
    int flags = g_str_equal(command->name, "append") ? O_CREAT : O_CREAT | O_EXCL;
    cli_parse(command, NULL, &argc, &argv);
    if (argc < 3 || (just_one && argc > 3))
        return cli_misuse(command,
                          just_one ? "give two files" : "give the sources, and then the target");
    return carry_out(
        (struct transfer){argv + 1, argc - 2, 0, FILE_BYTES_MAX, argv[argc - 1], flags, AT_END});
}

static int run_punch(const struct command *command, int argc, char **argv)
{
    cli_parse(command, NULL, &argc, &argv);
    uint64_t offset, size;
    if (argc != 4 || !parse_bytes(argv[2], &offset) || !parse_bytes(argv[3], &size))
        return cli_misuse(command, "give a file, an offset and a size" SIZES_HINT);
    struct stat inode;
    g_auto(descriptor) fd = open_file(argv[1], O_WRONLY, 0, &inode);
    int error = MIN(fd, 0);
    size = MIN(size, FILE_BYTES_MAX - offset);
    if (!error && size &&
        fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)offset, (off_t)size) != 0)
        error = -errno;
    return ask_outcome("punch", argv[1], error);
}

COMMAND(
    yank, .group = GROUP_SLICES, .arguments = "FILE OFFSET SIZE NEW",
    .summary = "Make a new file of a range of another",
    .details = "NEW is shorter than SIZE if FILE ends sooner. It can then be pasted or appended.",
    .example = "rfs yank movie.raw 1GiB 200MiB scene.raw", .run = run_yank);
COMMAND(paste, .group = GROUP_SLICES, .arguments = "SOURCE FILE OFFSET",
        .summary = "Lay one file over another, at an offset",
        .example = "rfs paste scene.raw trailer.raw 4096", .run = run_paste);
COMMAND(append, .group = GROUP_SLICES, .arguments = "SOURCE... FILE",
        .summary = "Add files to the end of another",
        .details = "Each lands whole, also while others append.",
        .example = "rfs append part-7 results", .run = run_whole);
COMMAND(punch, .group = GROUP_SLICES, .arguments = "FILE OFFSET SIZE",
        .summary = "Turn a range into a hole, and free what only it held",
        .example = "rfs punch log 0 10GiB", .run = run_punch);
COMMAND(concat, .group = GROUP_SLICES, .arguments = "SOURCE... NEW",
        .summary = "Make a new file of several, one after another",
        .example = "rfs concat part-* whole", .run = run_whole);
COMMAND(copy, .group = GROUP_SLICES, .arguments = "SOURCE NEW",
        .summary = "Make a new file with the bytes of another",
        .example = "rfs copy base.img vm-1.img", .run = run_whole);
