/* `rfs sum`: prints the fingerprints of files, on a mount or anywhere else. */
#include "cli/cli.h"
#include "cli/files/inode.h"
#include "cli/output/progress.h"
#include "client/io/fingerprint.h"

/* Returns why there is none, or NULL. A device is not even opened. */
static const char *sum_path(const char *path, struct progress *progress, uint64_t *out)
{
    struct stat status;
    if (stat(path, &status) < 0)
        return g_strerror(errno);
    if (!S_ISREG(status.st_mode))
        return S_ISDIR(status.st_mode) ? g_strerror(EISDIR) : "not a regular file";
    g_auto(descriptor) fd = result_of(open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC));
    int error = fd < 0 ? fd : fingerprint_file(fd, SUM_WHOLE_FILE, &progress->bytes, out);
    return !error ? NULL : error == -EBUSY ? "it keeps changing" : g_strerror(-error);
}

static void report(const char *path, struct progress *progress, cJSON *list)
{
    uint64_t sum = 0;
    const char *why = sum_path(path, progress, &sum);
    g_autofree char *digits = g_strdup_printf("%016" PRIx64, sum);
    cJSON *object = json_append_object(list);
    json_add_text(object, "path", path);
    json_add_text(object, why ? "error" : "sum", why ? why : digits);
    if (why) {
        progress_say(progress, path, why);
        progress->failed++;
    } else if (!progress->json) {
        g_autofree char *line = g_strconcat(digits, "  ", printable(path), NULL);
        progress_print(progress, line);
    }
}

static int run(const struct command *command, int argc, char **argv)
{
    struct progress progress = {0};
    const GOptionEntry entries[] = {PROGRESS_OPTIONS(&progress), {NULL}};
    cli_parse(command, entries, &argc, &argv);
    if (argc < 2)
        return cli_misuse(command, "give the paths of files");

    g_autoptr(cJSON) json = cJSON_CreateObject();
    cJSON *list = cJSON_AddArrayToObject(json, "files");
    progress.found = argc - 1;
    progress_start(&progress);
    for (int i = 1; i < argc; i++, progress.done++)
        report(argv[i], &progress, list);
    progress_stop(&progress);
    if (progress.json)
        json_print(json);
    return progress.failed ? EXIT_FAILURE : EXIT_SUCCESS;
}

COMMAND(sum, .group = GROUP_FILES, .takes_conf = true, .arguments = "PATH... [--json]",
        .summary = "Print a fingerprint of each file's content",
        .details = "It is the CRC-64/XZ of the bytes. On a mount it comes from stored checksums;\n"
                   "any other file is read. It tells accidents apart, but not forgeries.",
        .example = "rfs sum /mnt/rfs/data/input.bin ./input.bin", .run = run);
